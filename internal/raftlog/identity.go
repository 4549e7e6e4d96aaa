// Package raftlog keeps the files of a member of a group: who it is, its Raft
// log, and what its snapshot stands for. docs/persistence.md gives the formats.
package raftlog

import (
	"errors"
	"slices"

	"winnow/internal/datafile"
	"winnow/internal/vfs"
	"winnow/internal/wire"
)

// IdentityName is the file that makes a directory a member's.
const IdentityName = "member.winnow"

const identityMagic = "WINNOWID"

// A GroupID names one history of a group's data.
type GroupID struct {
	// Random is drawn when the group is first founded, and is 0 for no group.
	Random uint64
	// Epoch rises each time that the group is founded anew, after a majority was
	// lost. Its low half is random, so that two such foundings never look alike.
	Epoch uint64
}

// An Identity says which member a directory belongs to, and whether its log can be trusted.
type Identity struct {
	Group GroupID
	ID    uint64
	// Boot is the vfs.Dir's Boot when the member last started.
	Boot uint64
	// Unsynced is set while the member may acknowledge entries that are not synced.
	Unsynced bool
	// Abandoned is set once the member knows that it may have lost something.
	Abandoned bool
}

// MayHaveLostWrites reports whether the member must never use this ID again.
// Raft counts on a member to remember all that it has acknowledged.
func (id Identity) MayHaveLostWrites(boot uint64) bool {
	rebooted := boot == 0 || boot != id.Boot
	return id.Abandoned || id.Unsynced && rebooted
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// WriteIdentity replaces the identity, durably.
func WriteIdentity(dir vfs.Dir, id Identity) error {
	payload := wire.AppendWord(appendGroupID(nil, id.Group), id.ID)
	payload = append(wire.AppendWord(payload, id.Boot), bit(id.Unsynced), bit(id.Abandoned))
	file, err := datafile.CreateLog(dir, IdentityName, datafile.NewHeader(identityMagic, datafile.GroupVersion, 0, 0))
	if err != nil {
		return err
	}
	if err = file.Append(appendFrame(nil, file, datafile.Label{}, payload)); err == nil {
		err = file.Sync()
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return datafile.Publish(dir, IdentityName)
}

// ReadIdentity returns the identity in dir.
func ReadIdentity(dir vfs.Dir) (Identity, error) {
	file, err := datafile.Open(dir, IdentityName, identityMagic, nil)
	if err != nil {
		return Identity{}, err
	}
	defer file.Close()
	frame, err := file.Next()
	if err != nil {
		return Identity{}, err
	}
	payload, err := file.Payload(frame)
	if err != nil {
		return Identity{}, err
	}
	r := wire.NewReader(payload)
	id := Identity{Group: readGroupID(r), ID: r.Word(), Boot: r.Word(), Unsynced: r.Byte() != 0, Abandoned: r.Byte() != 0}
	r.Require(id.ID != 0 && id.Group.Random != 0)
	if err := r.End(); err != nil {
		return Identity{}, file.Damaged(err)
	}
	return id, nil
}

// IsMember reports whether the files with these names are a member's.
func IsMember(names []string) bool {
	return slices.Contains(names, IdentityName) || len(segmentFiles.Numbers(names)) > 0
}

// SegmentNames returns those of names that are segments of a member's log.
func SegmentNames(names []string) (segments []string) {
	for _, number := range segmentFiles.Numbers(names) {
		segments = append(segments, segmentFiles.Name(number))
	}
	return segments
}

func appendGroupID(dst []byte, g GroupID) []byte {
	return wire.AppendWord(wire.AppendWord(dst, g.Random), g.Epoch)
}

func readGroupID(r *wire.Reader) GroupID { return GroupID{Random: r.Word(), Epoch: r.Word()} }

// appendFrame appends a frame to frames, which will be written at the end of file.
func appendFrame(frames []byte, file *datafile.LogFile, label datafile.Label, payload []byte) []byte {
	var header [datafile.FrameHeaderSize]byte
	datafile.PutFrameHeader(header[:], label, payload, file.Salt, file.Offset+int64(len(frames)))
	return append(append(frames, header[:]...), payload...)
}
