package persistence

import (
	"bytes"
	"io"
	"os"
	"slices"
	"testing"
	"testing/iotest"

	"winnow/internal/datafile"
	"winnow/internal/vfs/vfstest"
)

// backUp does with a server's snapshot what winnow backup does.
func backUp(t *testing.T, snapshot []byte) (backup []byte, keys uint64, _ error) {
	source, size, err := datafile.OpenLoneCopy(vfstest.With(map[string][]byte{datafile.SnapshotName: snapshot}))
	if err != nil {
		return nil, 0, err
	}
	defer source.Close()
	backup, err = io.ReadAll(iotest.HalfReader(source))
	if err != nil {
		return nil, 0, err
	}
	if int64(len(backup)) != size {
		t.Fatalf("the copy has %d bytes, and %d were promised", len(backup), size)
	}
	keys, err = datafile.VerifySnapshot(vfstest.With(map[string][]byte{datafile.SnapshotName: backup}), datafile.SnapshotName)
	return backup, keys, err
}

func TestABackupOfADamagedSnapshotIsRefused(t *testing.T) {
	sound, err := os.ReadFile(fixture + datafile.SnapshotName)
	if err != nil {
		t.Fatal(err)
	}
	backup, keys, err := backUp(t, sound)
	if err != nil || keys == 0 || !bytes.Equal(backup, sound) {
		t.Fatalf("the sound file gave %d bytes with %d keys: %v", len(backup), keys, err)
	}
	for at := 0; at < len(sound); at += 1 + at/40 {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 0x10
		for name, file := range map[string][]byte{"flipped": flipped, "cut": sound[:at], "lengthened": slices.Concat(sound, sound[at:])} {
			if _, _, err := backUp(t, file); err == nil {
				t.Errorf("a file that was %s at %d was verified", name, at)
			}
		}
	}
}

// A backup that is verified has exactly the frames that were sealed, less a member's first.
func FuzzBackup(f *testing.F) {
	member := looseFrame{datafile.Label{datafile.GroupFrame}, []byte("users")}.appendTo(nil)
	keys := looseFrame{datafile.Label{datafile.RecordsFrame}, []byte("records")}.appendTo(nil)
	end := looseFrame{label: datafile.Label{datafile.EndFrame, 1}}.appendTo(nil)
	for _, at := range []int16{0, -3, 50, 75} {
		f.Add(slices.Concat(keys, end), at)
		f.Add(slices.Concat(member, keys, end), at)
	}
	f.Fuzz(func(t *testing.T, input []byte, at int16) {
		lone := datafile.Header{Version: datafile.LoneVersion, Magic: datafile.SnapshotMagic, Number: 1}
		header, frames := lone, looseFrames(input)
		wanted := frames
		if len(frames) > 0 && frames[0].label[0] == datafile.GroupFrame {
			header.Version, wanted = datafile.GroupVersion, frames[1:]
		}
		backup, _, err := backUp(t, spoil(seal(header, frames), at))
		if err == nil && !bytes.Equal(backup, seal(lone, wanted)) {
			t.Fatal("a backup that differs from its source was verified")
		}
	})
}
