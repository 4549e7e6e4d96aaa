package store

import (
	"encoding/binary"
	"errors"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// A record is a decided change: applying it consults no clock, setting or limit. It is
//
//	op u8 | database u8 | key | length of the body u32 | body
type record struct {
	op        byte
	db        int
	key, body []byte
}

// The ops, and their bodies. More are in databases.go.
const (
	opPut      = 1 // deadline | type u8 | header | each table
	opUpdate   = 2 // the value's own log
	opDelete   = 3
	opDeadline = 4 // deadline
	opRename   = 5 // the new key
	opCopy     = 6 // database u8 | the new key
	opMerge    = 7 // plan | each source's key
	opFlush    = 8

	// These bring a large value from another group, and so come only after a cluster's note.
	opChunk = 11 // the table's place in the value | offset | bytes
	opTally = 12 // the table's place in the value | its tally
)

// How a put record gives a table, after its tally.
const (
	tableZeros   = 0
	tableInline  = 1 // its bytes
	tableChunked = 2 // the number under which a snapshot's chunks will bring it
)

// maxFilledBytes is the most table that a put record carries.
const maxFilledBytes = 256 << 20

var errTooFull = errors.New("a new value may hold at most 256 MiB of data")

// filledBytes returns the size of the tables that a put record of v would carry.
func filledBytes(v value.Value) (size int64) {
	tables := scratchTables(v)
	defer tables.release()
	for _, t := range tables.list {
		if !t.IsZero() {
			size += t.Size()
		}
	}
	return size
}

// appendHead starts a record, with an empty body.
func appendHead(dst []byte, op, db byte, key string) []byte {
	return append(wire.AppendBytes(append(dst, op, db), key), 0, 0, 0, 0)
}

// endRecord makes all of records[body:] the body of the last record.
func endRecord(records []byte, body int) {
	binary.LittleEndian.PutUint32(records[body-4:], uint32(len(records)-body))
}

func (tx *Tx) record(op byte, e *Entry, body []byte) {
	tx.edit.Log = append(appendHead(tx.edit.Log, op, tx.store.dbOf(e), e.key), body...)
	endRecord(tx.edit.Log, len(tx.edit.Log)-len(body))
}

func readRecord(r *wire.Reader) (record, error) {
	rec := record{op: r.Byte(), db: r.Count(Databases - 1), key: r.Bytes()}
	length := r.Take(4)
	if r.Err() == nil {
		rec.body = r.Take(int(binary.LittleEndian.Uint32(length)))
	}
	if rec.op == opPut {
		rec.unwrapLater()
	}
	return rec, r.Err()
}

// target returns the key that a record writes, which for a rename, a move or a copy is not its own.
func (rec record) target() (db int, key []byte) {
	switch {
	case rec.op == opMove:
		other, _ := rec.otherDB()
		return other, rec.key
	case rec.op == opRename:
		return rec.db, rec.body
	case rec.op == opCopy && len(rec.body) > 0 && rec.body[0] < Databases:
		return int(rec.body[0]), rec.body[1:]
	}
	return rec.db, rec.key
}

// appendPut appends a put record for an entry. appendTable writes each table, after its tally.
func appendPut(dst []byte, db byte, e *Entry, appendTable func(dst []byte, t *slab.Slab) []byte) []byte {
	dst = appendHead(dst, opPut, db, e.key)
	body := len(dst)
	dst = appendHeader(append(wire.AppendInt(dst, e.deadline), e.value.Type().ID), e)
	tables := scratchTables(e.value)
	defer tables.release()
	for _, t := range tables.list {
		dst = appendTable(wire.AppendUint(dst, t.Tally), t)
	}
	endRecord(dst, body)
	return dst
}

func appendWhole(dst []byte, t *slab.Slab) []byte {
	if t.IsZero() {
		return append(dst, tableZeros)
	}
	return append(append(dst, tableInline), t.Bytes()...)
}

// appendHeader writes the header in place and then moves it up behind its length.
func appendHeader(dst []byte, e *Entry) []byte {
	start := len(dst)
	dst = e.value.AppendHeader(dst)
	var buf [10]byte
	length := wire.AppendUint(buf[:0], uint64(len(dst)-start))
	dst = append(dst, length...)
	copy(dst[start+len(length):], dst[start:])
	copy(dst[start:], length)
	return dst
}
