package rdb

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"

	"winnow/internal/filter/redisbloom"
	"winnow/internal/sketch/cms"
	"winnow/internal/sketch/tdigest"
	"winnow/internal/sketch/topk"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// A payload is a value, the version of Redis's format (2 bytes) and the checksum of both (8).
const (
	footerSize = 2 + 8

	// MaxVersion is the latest version of Redis's format that is known: that of 8.8.
	MaxVersion = 14
	// ValkeyVersion is that of Valkey 9, which counts on from 80.
	ValkeyVersion = 80
	// writtenVersion is that of Redis 6.2. A server refuses only versions above its
	// own, and the forms of these values have not changed since.
	writtenVersion = 9
)

// RESTORE's refusals, in Redis's words.
var (
	ErrPayloadFooter = errors.New("DUMP payload version or checksum are wrong")
	ErrBadPayload    = errors.New("Bad data format")
)

// PayloadSize returns how many bytes AppendPayload would append. It reads the whole value.
func PayloadSize(v value.Value) (int64, error) {
	if !HasForm(v) {
		return 0, ErrNoForm
	}
	w := writer{counting: true}
	w.value(v)
	return w.size + footerSize, nil
}

// AppendPayload appends what Redis's RESTORE takes for v. It needs only a read
// lock. Its only error is ErrNoForm.
func AppendPayload(dst []byte, v value.Value) ([]byte, error) {
	start := len(dst)
	dst, err := AppendValue(dst, v)
	if err != nil {
		return dst, err
	}
	dst = binary.LittleEndian.AppendUint16(dst, writtenVersion)
	return binary.LittleEndian.AppendUint64(dst, Checksum(0, dst[start:])), nil
}

// CheckPayload returns ErrPayloadFooter unless the version is known and the checksum is right, or 0.
func CheckPayload(payload []byte) error {
	if len(payload) < footerSize {
		return ErrPayloadFooter
	}
	version := binary.LittleEndian.Uint16(payload[len(payload)-footerSize:])
	sum := binary.LittleEndian.Uint64(payload[len(payload)-8:])
	if version > MaxVersion && version != ValkeyVersion || sum != 0 && sum != Checksum(0, payload[:len(payload)-8]) {
		return ErrPayloadFooter
	}
	return nil
}

// ReadPayload returns the value that Redis's DUMP gave as payload, and keeps no
// reference to that. It fails with ErrPayloadFooter or ErrBadPayload where Redis
// would. Otherwise the error names the cause: an *OtherTypeError, a lack of memory,
// or a value that is beyond winnow's limits. It then leaves nothing taken from pool.
func ReadPayload(payload []byte, pool *slab.Pool) (value.Value, error) {
	if err := CheckPayload(payload); err != nil {
		return nil, err
	}
	content := payload[:len(payload)-footerSize]
	r := NewReader(bufio.NewReaderSize(bytes.NewReader(content), min(len(content), 256<<10)), int64(len(content)))
	r.unsummed = true
	v, err := r.Value(r.Byte(), pool)
	if err != nil {
		return nil, payloadRefusal(err)
	}
	if r.offset != r.size {
		value.Free(v, pool)
		return nil, ErrBadPayload
	}
	return v, nil
}

func payloadRefusal(err error) error {
	if other, ok := errors.AsType[*OtherTypeError](err); ok && other.Type != TypeModule {
		return err
	}
	for _, cause := range []error{slab.ErrNoMemory, redisbloom.ErrOldRelease, cms.ErrSize, topk.ErrSize, tdigest.ErrCompression} {
		if errors.Is(err, cause) {
			return err
		}
	}
	return ErrBadPayload
}
