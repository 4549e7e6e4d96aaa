package raftlog

import (
	"encoding/binary"
	"fmt"

	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"winnow/internal/wire"
	"winnow/store"
)

// A Point is a place in a group's history, with all that is true there beside the keys.
type Point struct {
	Index, Term uint64
	Time        int64 // the latest that a leader has stamped, in Unix milliseconds
	Roster      Roster
	Users       string // as the leader last shared them; empty if it never has
}

// The data of an ordinary entry is empty, as at the start of a term, or else one of
//
//	1 | the leader's time 8 | whole transactions' records
//	2 | the text of all the users
//	3 | nothing: a member syncs its log before it acknowledges the entry
//	4 | nothing: a member starts to sync its log
const (
	kindRecords  = 1
	kindUsers    = 2
	kindSync     = 3
	kindSyncSoon = 4
	// RecordsHeaderSize is the room to leave before the records, for PutRecordsHeader.
	RecordsHeaderSize = 9
)

// PutRecordsHeader fills in the start of an entry's data.
func PutRecordsHeader(data []byte, now int64) {
	data[0] = kindRecords
	binary.LittleEndian.PutUint64(data[1:], uint64(now))
}

// UsersEntry returns the data of an entry that replaces the users.
func UsersEntry(text string) []byte { return append([]byte{kindUsers}, text...) }

// SyncEntry returns the data of an entry that is committed only once a majority has synced it.
func SyncEntry() []byte { return []byte{kindSync} }

// SyncSoonEntry returns the data of an entry at which the members start to sync.
func SyncSoonEntry() []byte { return []byte{kindSyncSoon} }

// IsSync reports whether an entry has the data of SyncEntry.
func IsSync(e *raftpb.Entry) bool { return HasData(e) && e.Data[0] == kindSync }

// IsSyncSoon reports whether an entry has the data of SyncSoonEntry.
func IsSyncSoon(e *raftpb.Entry) bool { return HasData(e) && e.Data[0] == kindSyncSoon }

// HasData reports whether an entry is one that a serving leader made.
func HasData(e *raftpb.Entry) bool { return e.GetType() == raftpb.EntryNormal && len(e.Data) > 0 }

// HasUsers reports whether an entry replaces the users.
func HasUsers(e *raftpb.Entry) bool { return HasData(e) && e.Data[0] == kindUsers }

// NewChange returns the entry that changes one peer. It carries the whole roster
// that results, so the roster at any point is that of the last change before it.
func NewChange(kind raftpb.ConfChangeType, id uint64, result Roster) *raftpb.ConfChange {
	return &raftpb.ConfChange{Type: kind.Enum(), NodeId: new(id), Context: appendRoster(nil, result)}
}

// ReadChange returns the change in an entry of type EntryConfChange, and the roster that results.
func ReadChange(e *raftpb.Entry) (*raftpb.ConfChange, Roster, error) {
	change := new(raftpb.ConfChange)
	if err := proto.Unmarshal(e.Data, change); err != nil {
		return nil, nil, err
	}
	r := wire.NewReader(change.Context)
	roster := readRoster(r)
	return change, roster, r.End()
}

// After returns the point after the next entry, and the entry's records, if it has any.
func (p Point) After(e *raftpb.Entry) (next Point, records []byte, err error) {
	p.Index = e.GetIndex()
	p.Term = e.GetTerm()
	switch {
	case e.GetType() == raftpb.EntryConfChange:
		_, p.Roster, err = ReadChange(e)
	case len(e.Data) == 0 || IsSync(e) || IsSyncSoon(e):
	case e.Data[0] == kindUsers:
		p.Users = string(e.Data[1:])
	case e.Data[0] != kindRecords:
		err = fmt.Errorf("%w: entry %d is of a kind (%d) from a later version of winnow", store.ErrCannotLoad, p.Index, e.Data[0])
	case len(e.Data) < RecordsHeaderSize:
		err = wire.ErrMalformed
	default:
		p.Time = max(p.Time, int64(binary.LittleEndian.Uint64(e.Data[1:])))
		records = e.Data[RecordsHeaderSize:]
	}
	return p, records, err
}
