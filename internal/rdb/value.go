package rdb

import (
	"errors"
	"fmt"

	"winnow/internal/filter/redisbloom"
	"winnow/internal/sketch/cms"
	"winnow/internal/sketch/hll"
	"winnow/internal/sketch/tdigest"
	"winnow/internal/sketch/topk"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// The type bytes of the values that winnow may hold.
const (
	TypeString = 0
	TypeModule = 7
)

// ErrNoForm refuses to write a value in a layout that Redis does not have.
var ErrNoForm = errors.New("Redis has no form for this value")

// ErrLaterEncoding is wrapped by the refusal of a known type in an unknown encoding.
var ErrLaterEncoding = errors.New("the value comes from a later RedisBloom release")

// An OtherTypeError tells that a value is none of winnow's. It does not fail the Reader.
type OtherTypeError struct {
	// Type is the value's type byte. A TypeString or a TypeModule has been passed
	// over. Of any other, nothing has been read.
	Type byte
	// Name is what Redis's TYPE answers for one that has been passed over.
	Name string
}

func (e *OtherTypeError) Error() string {
	if e.Name == "" {
		return fmt.Sprintf("the value is of a type that winnow does not hold (Redis's number %d)", e.Type)
	}
	return fmt.Sprintf("the value is of a type that winnow does not hold (%s)", e.Name)
}

// A moduleReader reads the fields of one of RedisBloom's types, up to tagEnd. It
// returns an error and takes nothing, or else a value, even if the Reader has failed meanwhile.
type moduleReader struct {
	moduleType
	read func(*Reader, *slab.Pool) (value.Value, error)
}

var moduleReaders = []moduleReader{
	{bloomType, (*Reader).readBloom},
	{cuckooType, (*Reader).readCuckoo},
	{countMinType, (*Reader).readCountMin},
	{topKType, (*Reader).readTopK},
	{digestType, (*Reader).readDigest},
}

// Value reads the value that follows a type byte and, in a snapshot, a key's name.
// Its tables are taken from pool and filled straight from the stream. When it
// fails it leaves nothing taken, and unless the error is an *OtherTypeError, the
// Reader has failed too.
func (r *Reader) Value(typeByte byte, pool *slab.Pool) (v value.Value, err error) {
	switch typeByte {
	case TypeString:
		v, err = r.readString(pool)
	case TypeModule:
		v, err = r.readModule(pool)
	default:
		err = &OtherTypeError{Type: typeByte}
	}
	if _, other := errors.AsType[*OtherTypeError](err); err != nil && !other {
		r.fail(err)
	}
	if r.err == nil {
		return v, err
	}
	if v != nil {
		value.Free(v, pool)
	}
	return nil, r.err
}

func (r *Reader) readModule(pool *slab.Pool) (value.Value, error) {
	t := moduleTypeOf(r.Number())
	for _, known := range moduleReaders {
		switch {
		case t.name != known.name:
			continue
		case t.version > known.version:
			return nil, fmt.Errorf("%w (%s in encoding %d)", ErrLaterEncoding, t.name, t.version)
		case t.version < known.version:
			return nil, fmt.Errorf("%w (%s in encoding %d)", redisbloom.ErrOldRelease, t.name, t.version)
		}
		v, err := known.read(r, pool)
		if err == nil {
			r.expectTag(tagEnd)
		}
		return v, err
	}
	r.skipFields()
	return nil, &OtherTypeError{TypeModule, t.name}
}

// HasForm reports whether Redis has a form for v.
func HasForm(v value.Value) bool { return HasFormFor(v.Type()) }

// HasFormFor reports whether Redis has a form for the values of a type.
func HasFormFor(t *value.Type) bool {
	switch t {
	case redisbloom.BloomType, redisbloom.CuckooType, cms.RedisType, topk.RedisType, hll.RedisType, tdigest.Type:
		return true
	}
	return false
}

// value writes the type byte and the content of v, which has a form.
func (w *writer) value(v value.Value) {
	switch v := v.(type) {
	case *redisbloom.Bloom:
		w.bloom(v)
	case *redisbloom.Cuckoo:
		w.cuckoo(v)
	case *cms.Sketch:
		w.countMin(v)
	case *topk.RedisSketch:
		w.topK(v)
	case *tdigest.Digest:
		w.digest(v)
	case *hll.Sketch:
		w.hyperLogLog(v)
	}
}

// AppendValue appends the type byte of v and then what Reader.Value reads. It
// needs only a read lock. Its only error is ErrNoForm.
func AppendValue(dst []byte, v value.Value) ([]byte, error) {
	if !HasForm(v) {
		return dst, ErrNoForm
	}
	w := writer{out: dst}
	w.value(v)
	return w.out, nil
}
