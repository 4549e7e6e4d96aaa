package rdb

import (
	"encoding/binary"
	"math"
	"strings"
)

// A module's value starts with a number that holds the type's name, as nine
// letters of six bits, and in its low ten bits the version of the encoding.
// Then come fields, each behind a number that tags its kind, and last tagEnd.
const (
	tagEnd     = 0
	tagSigned  = 1
	tagNumber  = 2
	tagFloat32 = 3
	tagFloat   = 4
	tagString  = 5

	nameLetters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	versionBits = 10
)

// A moduleType is a module's name for a type, and the version of its encoding.
type moduleType struct {
	name    string
	version uint64
}

func moduleTypeOf(id uint64) moduleType {
	var name [9]byte
	for i := range name {
		name[i] = nameLetters[id>>(58-6*i)&63]
	}
	return moduleType{string(name[:]), id & (1<<versionBits - 1)}
}

func (t moduleType) id() (id uint64) {
	for i := range len(t.name) {
		id = id<<6 | uint64(strings.IndexByte(nameLetters, t.name[i]))
	}
	return id<<versionBits | t.version
}

// SkipModule passes over any module's value or global data, and returns the name of its type.
func (r *Reader) SkipModule() string {
	t := moduleTypeOf(r.Number())
	r.skipFields()
	return t.name
}

func (r *Reader) skipFields() {
	for tag := r.Number(); tag != tagEnd; tag = r.Number() {
		switch tag {
		case tagSigned, tagNumber:
			r.Number()
		case tagFloat32:
			r.Skip(4)
		case tagFloat:
			r.Skip(8)
		case tagString:
			r.SkipString()
		default:
			r.Damaged("a module's field has the unknown tag %d", tag)
		}
	}
}

func (r *Reader) expectTag(want uint64) {
	tag := r.Number()
	if tag != want {
		r.Damaged("a module's field has the tag %d where %d belongs", tag, want)
	}
}

// numberField reads a field that is a number, and fails if it is above limit.
func (r *Reader) numberField(limit uint64) uint64 {
	r.expectTag(tagNumber)
	n := r.Number()
	if n > limit {
		r.Damaged("a module's field is %d, and the limit is %d", n, limit)
		return 0
	}
	return n
}

func (r *Reader) wordField() uint64 { return r.numberField(math.MaxUint64) }

func (r *Reader) floatField() float64 {
	r.expectTag(tagFloat)
	return math.Float64frombits(r.Word())
}

// bodyField reads a field that is a string as long as dst.
func (r *Reader) bodyField(dst []byte) {
	r.expectTag(tagString)
	r.StringInto(dst)
}

func (w *writer) startModule(t moduleType) {
	w.byte(TypeModule)
	w.number(t.id())
}

func (w *writer) endModule() { w.number(tagEnd) }

func (w *writer) numberFields(numbers ...uint64) {
	for _, n := range numbers {
		w.number(tagNumber)
		w.number(n)
	}
}

func (w *writer) floatFields(floats ...float64) {
	var buf [8]byte
	for _, x := range floats {
		w.number(tagFloat)
		w.raw(binary.LittleEndian.AppendUint64(buf[:0], math.Float64bits(x)))
	}
}

func (w *writer) stringField(data []byte) {
	w.number(tagString)
	w.string(data)
}
