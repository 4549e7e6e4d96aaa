package replica

import (
	"winnow/internal/wire"
	"winnow/store"
)

// noteName names the store's note that holds the position.
const noteName = "replica"

// A position says whom the server follows, and how far its keys have come. It is a note of
// the store, and changes in the same transaction as the keys. So whatever a crash leaves of
// the log or a snapshot, the position in it fits the keys, and no command is applied twice.
//
//	| primary | setting | whole 1 | id | offset | database | valkey-bloom 1 | skipped keys |
type position struct {
	primary string // empty if the server follows nobody
	// setting is what replicaof was at the last start. It is obeyed only when it
	// changes, so that a restart does not undo a REPLICAOF.
	setting string

	whole bool // the keys are a whole copy, of some moment
	// id names the primary's history, and is empty if the copy cannot be continued.
	id     string
	offset int64

	// These are the replayer's state.
	db             int
	hasValkeyBloom bool
	skippedKeys    uint64
}

// withoutCopy returns the position of a server that has none of the primary's keys.
func (p position) withoutCopy() position { return position{primary: p.primary, setting: p.setting} }

// encode returns nothing for the zero position, which needs no note.
func (p position) encode() []byte {
	if p == (position{}) {
		return nil
	}
	note := wire.AppendBytes(nil, p.primary)
	note = wire.AppendBytes(note, p.setting)
	note = appendFlag(note, p.whole)
	note = wire.AppendBytes(note, p.id)
	note = wire.AppendInt(note, p.offset)
	note = wire.AppendUint(note, uint64(p.db))
	note = appendFlag(note, p.hasValkeyBloom)
	return wire.AppendUint(note, p.skippedKeys)
}

func appendFlag(dst []byte, set bool) []byte {
	if set {
		return append(dst, 1)
	}
	return append(dst, 0)
}

func decodePosition(note []byte) (p position, _ error) {
	if len(note) == 0 {
		return p, nil
	}
	r := wire.NewReader(note)
	p.primary = string(r.Bytes())
	p.setting = string(r.Bytes())
	p.whole = r.Byte() == 1
	p.id = string(r.Bytes())
	p.offset = r.Int()
	p.db = r.Count(1<<31 - 1)
	p.hasValkeyBloom = r.Byte() == 1
	p.skippedKeys = r.Uint()
	return p, r.End()
}

// record makes the position one of the changes of a transaction.
func (p position) record(tx *store.Tx) { tx.SetNote(noteName, p.encode()) }
