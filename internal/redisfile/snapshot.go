// Package redisfile reads what Redis keeps its data in: snapshots, and the commands
// of its append-only log. A primary sends its replicas the same two things.
//
//	snapshot | "REDIS" and a version of 4 digits, or "VALKEY" and 3 | records | 0xFF | checksum 8 |
//	key      | type 1 | name | value |     a record, as are those that start with one of the ops below
//
// Package rdb reads the numbers, the strings and winnow's own types of value.
package redisfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"

	"winnow/internal/rdb"
	"winnow/internal/resp"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// The first bytes of the records that are no keys.
const (
	opSlotSizes       = 0xf4
	opFunctions       = 0xf5
	opModuleData      = 0xf7
	opIdleTime        = 0xf8
	opFrequency       = 0xf9
	opField           = 0xfa
	opSizeHints       = 0xfb
	opDeadline        = 0xfc
	opDeadlineSeconds = 0xfd
	opDatabase        = 0xfe
	opEnd             = 0xff
)

const (
	signatureSize = 9
	// firstVersion is the first whose snapshots end in a checksum.
	firstVersion = 5
	// maxField bounds the name of a field, and the one value that is read.
	maxField = 1 << 10
)

// ErrUnknown is wrapped by the refusal of a version, or of a kind of record, that this package does not know.
var ErrUnknown = errors.New("unknown format")

// A Key is one key of a snapshot.
type Key struct {
	DB   int
	Name []byte
	// Deadline is in Unix milliseconds, or 0 for none. It may be past.
	Deadline int64
	// Value is nil if winnow does not hold the key's type. OtherType is then what Redis's TYPE answers.
	Value     value.Value
	OtherType string
}

// A Snapshot is what a snapshot holds apart from its keys.
type Snapshot struct {
	Size int64 // in bytes
	// StreamDB is the database of a primary's next commands, until they select one.
	StreamDB int
	// Libraries counts the libraries of functions.
	Libraries int
}

// StartsWithSnapshot reports whether a snapshot comes next, and consumes nothing.
func StartsWithSnapshot(in *bufio.Reader) bool {
	start, _ := in.Peek(signatureSize) // the next read meets the error again
	return bytes.HasPrefix(start, []byte("REDIS")) || bytes.HasPrefix(start, []byte("VALKEY"))
}

// ReadSnapshot reads a snapshot from in, which holds size more bytes or rdb.UnknownSize,
// and consumes nothing beyond its end. Each value is made from pool and given to visit,
// which owns it from then on. The checksum comes last, so no key may be trusted before
// ReadSnapshot has returned nil.
func ReadSnapshot(in *bufio.Reader, size int64, pool *slab.Pool, visit func(Key) error) (Snapshot, error) {
	r := snapshotReader{Reader: rdb.NewReader(in, size), pool: pool, visit: visit}
	err := r.readSignature()
	for ended := false; err == nil && !ended; {
		start := r.Offset()
		ended, err = r.readRecord()
		if err != nil {
			err = fmt.Errorf("at byte %d: %w", start, err)
		}
	}
	r.found.Size = r.Offset()
	return r.found, err
}

type snapshotReader struct {
	*rdb.Reader
	pool   *slab.Pool
	visit  func(Key) error
	valkey bool
	found  Snapshot

	// These describe the next key.
	db       int
	deadline int64
}

func (r *snapshotReader) readSignature() error {
	signature := make([]byte, signatureSize)
	r.Fill(signature)
	if r.Err() != nil {
		return r.Err()
	}
	digits, redis := bytes.CutPrefix(signature, []byte("REDIS"))
	least, most := uint64(firstVersion), uint64(rdb.MaxVersion)
	if !redis {
		digits, r.valkey = bytes.CutPrefix(signature, []byte("VALKEY"))
		least, most = rdb.ValkeyVersion, rdb.ValkeyVersion
	}
	version, err := strconv.ParseUint(string(digits), 10, 16)
	switch {
	case err != nil || !redis && !r.valkey:
		return fmt.Errorf("%w: it does not begin as a snapshot of Redis does", ErrUnknown)
	case version < least || version > most:
		return fmt.Errorf("%w: it begins with %s, and winnow reads the snapshots of Redis up to 8.8 and of Valkey up to 9", ErrUnknown, signature)
	}
	return nil
}

func (r *snapshotReader) readRecord() (ended bool, _ error) {
	op := r.Byte()
	switch op {
	case opEnd:
		r.readChecksum()
	case opDatabase:
		r.db = r.database(r.Number())
	case opDeadline:
		r.deadline = max(int64(r.Word()), 1)
	case opDeadlineSeconds:
		var seconds [4]byte
		r.Fill(seconds[:])
		r.deadline = max(1000*int64(binary.LittleEndian.Uint32(seconds[:])), 1)
	case opField:
		r.readField()
	case opFunctions:
		r.found.Libraries++
		r.SkipString()
	case opModuleData:
		r.SkipModule()
	case opSlotSizes:
		r.skip("LLL")
	case opSizeHints:
		r.skip("LL")
	case opIdleTime:
		r.Number()
	case opFrequency:
		r.Byte()
	default:
		return false, r.readKey(op)
	}
	return op == opEnd, r.Err()
}

// readChecksum accepts 0, which Redis writes with checksums turned off.
func (r *snapshotReader) readChecksum() {
	computed := r.Checksum()
	stored := r.Word()
	if stored != 0 && stored != computed {
		r.Damaged("the checksum does not match")
	}
}

func (r *snapshotReader) database(n uint64) int {
	if n > math.MaxInt32 {
		r.Damaged("there is no database %d", n)
		return 0
	}
	return int(n)
}

func (r *snapshotReader) readField() {
	if string(r.String(maxField)) != "repl-stream-db" {
		r.SkipString()
		return
	}
	if n, ok := resp.ParseInt(r.String(maxField)); ok && n > 0 {
		r.found.StreamDB = r.database(uint64(n))
	}
}

func (r *snapshotReader) readKey(typeByte byte) error {
	layout, isOther := otherLayout(typeByte, r.valkey)
	if !isOther && typeByte != rdb.TypeString && typeByte != rdb.TypeModule {
		return fmt.Errorf("%w: a record is of kind %d, so either the file is damaged or a later Redis wrote it", ErrUnknown, typeByte)
	}
	key := Key{DB: r.db, Name: r.String(resp.MaxArgument), Deadline: r.deadline, OtherType: layout.name}
	r.deadline = 0
	if r.Err() != nil {
		return r.Err()
	}
	var err error
	if isOther {
		r.skip(layout.shape)
		err = r.Err()
	} else {
		key.Value, err = r.Value(typeByte, r.pool)
	}
	if other, ok := errors.AsType[*rdb.OtherTypeError](err); ok {
		key.OtherType = other.Name
		err = nil
	}
	if err == nil {
		err = r.visit(key)
	}
	if err != nil {
		return fmt.Errorf("key %.200q in database %d: %w", key.Name, key.DB, err)
	}
	return nil
}
