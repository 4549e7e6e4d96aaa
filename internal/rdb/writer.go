package rdb

import (
	"encoding/binary"
	"math"
)

// A writer appends fields, or only counts their bytes.
type writer struct {
	out      []byte
	size     int64
	counting bool
}

func (w *writer) raw(data []byte) {
	w.size += int64(len(data))
	if !w.counting {
		w.out = append(w.out, data...)
	}
}

func (w *writer) byte(b byte) {
	w.size++
	if !w.counting {
		w.out = append(w.out, b)
	}
}

func (w *writer) number(n uint64) {
	var buf [9]byte
	w.raw(AppendNumber(buf[:0], n))
}

// AppendNumber appends what Reader.Number reads.
func AppendNumber(dst []byte, n uint64) []byte {
	switch {
	case n < 1<<6:
		return append(dst, byte(n))
	case n < 1<<14:
		return binary.BigEndian.AppendUint16(dst, 0x4000|uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(dst, number32), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(dst, number64), n)
}

// string writes data packed, if that saves an eighth. Redis unpacks nothing of 4 GiB or more.
func (w *writer) string(data []byte) {
	trial := writer{counting: true}
	trial.pack(data)
	if trial.size >= int64(len(data)-len(data)/8) || len(data) > math.MaxUint32 {
		w.number(uint64(len(data)))
		w.raw(data)
		return
	}
	w.byte(stringLZF)
	w.number(uint64(trial.size))
	w.number(uint64(len(data)))
	if w.counting {
		w.size += trial.size
	} else {
		w.pack(data)
	}
}
