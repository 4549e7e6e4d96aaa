package persistence

import (
	"encoding/binary"
	"io"
	"os"
	"testing"

	"github.com/rs/zerolog"

	"winnow/commands"
	"winnow/internal/datafile"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/vfs/vfstest"
	"winnow/internal/wire"
	"winnow/store"
)

// The fuzzers' input is frames without checksums, which they then seal:
//
//	label | length | payload      three varints, and bytes
//
// Their other input flips a byte of the sealed file, or cuts it short.

const fixture = "../integration/testdata/format-1/"

var le = binary.LittleEndian

type looseFrame struct {
	label   datafile.Label
	payload []byte
}

func (f looseFrame) appendTo(dst []byte) []byte {
	return wire.AppendBytes(wire.AppendUint(wire.AppendUint(dst, f.label[0]), f.label[1]), f.payload)
}

func looseFrames(input []byte) (frames []looseFrame) {
	for r := wire.NewReader(input); r.Len() > 0; {
		label := datafile.Label{r.Uint(), r.Uint()}
		length := r.Uint()
		frames = append(frames, looseFrame{label, r.Take(int(min(length, uint64(r.Len()))))})
	}
	return frames
}

func seal(h datafile.Header, frames []looseFrame) []byte {
	file := h.Bytes()
	for _, f := range frames {
		var header [datafile.FrameHeaderSize]byte
		datafile.PutFrameHeader(header[:], f.label, f.payload, h.Salt, int64(len(file)))
		file = append(append(file, header[:]...), f.payload...)
	}
	return file
}

// unseal returns the frames of a sound file.
func unseal(file []byte) (frames []looseFrame) {
	for rest := file[datafile.HeaderSize:]; len(rest) > 0; {
		end := datafile.FrameHeaderSize + le.Uint64(rest)
		label := datafile.Label{le.Uint64(rest[8:]), le.Uint64(rest[16:])}
		frames = append(frames, looseFrame{label, rest[datafile.FrameHeaderSize:end]})
		rest = rest[end:]
	}
	return frames
}

func fixtureFrames(f *testing.F, name string) []looseFrame {
	file, err := os.ReadFile(fixture + name)
	if err != nil {
		f.Fatal(err)
	}
	return unseal(file)
}

func spoil(file []byte, at int16) []byte {
	if at < 0 {
		return file[:max(len(file)+int(at), 0)]
	}
	if at > 0 && int(at) <= len(file) {
		file[at-1] ^= 0x21
	}
	return file
}

// boundedStore is a store in which even a loader keeps to a limit, since a few bytes can describe a terabyte.
func boundedStore() *store.Store {
	var types []*value.Type
	for _, t := range commands.Types() {
		types = append(types, &value.Type{ID: t.ID, Name: t.Name, Decode: func(header []byte, pool *slab.Pool) (value.Value, error) {
			pool.Unchecked = false
			return t.Decode(header, pool)
		}})
	}
	s := store.New(types, func() int64 { return 1 })
	s.SetMaxMemory(1 << 20)
	return s
}

// onBoundedStore runs a recovery, and requires that it leaks nothing. It returns what was loaded.
func onBoundedStore(t *testing.T, disk *vfstest.Disk, run func(*recovery) error) (keys uint64, err error) {
	s := boundedStore()
	rc, err := newRecovery(disk, s)
	if err != nil {
		t.Fatal(err)
	}
	err = run(rc)
	keys = uint64(s.Stats().KeyCount())
	s.Close()
	if s.Stats().Used != 0 {
		t.Fatalf("%d bytes are still counted", s.Stats().Used)
	}
	return keys, err
}

// fuzzFile requires that what loads can be saved and loaded again, and that what is damaged can be repaired.
func fuzzFile(t *testing.T, name string, file []byte) {
	disk := vfstest.With(map[string][]byte{name: file})
	keys, err := onBoundedStore(t, disk, func(rc *recovery) error {
		err := rc.verify(io.Discard)
		if err == nil {
			k := New(disk, rc.store, nil, zerolog.Nop())
			k.number = 1
			_, err = k.writeSnapshot(false)
		}
		return err
	})
	if datafile.AsDamage(err) != nil {
		keys, err = onBoundedStore(t, disk, func(rc *recovery) error { return newSalvage(rc, io.Discard).run() })
	}
	if err != nil {
		return // it is too large, or of a later version
	}
	again, err := onBoundedStore(t, disk, func(rc *recovery) error { return rc.verify(io.Discard) })
	if datafile.AsDamage(err) != nil || err == nil && again != keys {
		t.Fatalf("%d keys were saved, and %d load: %v", keys, again, err)
	}
}

func FuzzSnapshot(f *testing.F) {
	end := looseFrame{label: datafile.Label{datafile.EndFrame, 1}}
	var records, chunks []looseFrame
	for _, frame := range fixtureFrames(f, datafile.SnapshotName) {
		if frame.label[0] == datafile.RecordsFrame {
			records = append(records, frame)
		} else if frame.label[0] != datafile.EndFrame {
			frame.payload = frame.payload[:min(len(frame.payload), 32)]
			chunks = append(chunks, frame)
		}
	}
	for i, frame := range records {
		seed := frame.appendTo(nil)
		for _, chunk := range chunks {
			if le.Uint16(frame.payload[len(frame.payload)-2:]) == uint16(chunk.label[0])<<8|2 { // it ends by naming that table
				seed = chunk.appendTo(seed)
			}
		}
		f.Add(end.appendTo(seed), int16(0))
		f.Add(end.appendTo(seed), int16(9*i-50))
	}
	f.Fuzz(func(t *testing.T, input []byte, at int16) {
		fuzzFile(t, datafile.SnapshotName, spoil(seal(datafile.Header{Version: datafile.LoneVersion, Magic: datafile.SnapshotMagic, Number: 1}, looseFrames(input)), at))
	})
}

// FuzzLog takes a frame's position as its distance from the right position.
func FuzzLog(f *testing.F) {
	frames := fixtureFrames(f, logs.Name(2))
	for i := range frames {
		var seed []byte
		for _, frame := range frames[i:min(i+4, len(frames))] {
			seed = looseFrame{payload: frame.payload[:min(len(frame.payload), 1000)]}.appendTo(seed)
		}
		f.Add(seed, int16(0))
		f.Add(seed, int16(5*i-50))
	}
	f.Fuzz(func(t *testing.T, input []byte, at int16) {
		frames, position := looseFrames(input), uint64(0)
		for i := range frames {
			frames[i].label[0] += position
			position += uint64(len(frames[i].payload))
		}
		fuzzFile(t, logs.Name(1), spoil(seal(datafile.Header{Version: datafile.LoneVersion, Magic: logMagic, Number: 1}, frames), at))
	})
}
