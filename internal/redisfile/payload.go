package redisfile

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"

	"winnow/internal/rdb"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// ReadPayload returns the value in the payload of a RESTORE that Redis has accepted,
// or else the name of its type, if winnow does not hold that.
func ReadPayload(payload []byte, pool *slab.Pool) (v value.Value, otherType string, err error) {
	if err := rdb.CheckPayload(payload); err != nil {
		return nil, "", err
	}
	r := rdb.NewReader(bufio.NewReader(bytes.NewReader(payload)), int64(len(payload)))
	v, err = r.Value(r.Byte(), pool)
	if other, ok := errors.AsType[*rdb.OtherTypeError](err); ok {
		return nil, cmp.Or(other.Name, layouts[other.Type].name, "unknown"), nil
	}
	return v, "", err
}
