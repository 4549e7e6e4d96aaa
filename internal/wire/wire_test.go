package wire

import (
	"bytes"
	"errors"
	"math"
	"testing"
)

func FuzzFieldsReadBackAndShortInputFails(f *testing.F) {
	f.Add(uint64(0), int64(0), []byte{})
	f.Add(uint64(math.MaxUint64), int64(math.MinInt64), []byte("key"))
	f.Fuzz(func(t *testing.T, u uint64, i int64, b []byte) {
		read := func(in []byte) (same bool, _ error) {
			r := NewReader(in)
			gotU, gotI, gotW, gotB := r.Uint(), r.Int(), r.Word(), r.Bytes()
			return gotU == u && gotI == i && gotW == u && bytes.Equal(gotB, b), r.End()
		}
		whole := AppendBytes(AppendWord(AppendInt(AppendUint(nil, u), i), u), b)
		if same, err := read(whole); !same || err != nil {
			t.Errorf("%x did not read back (%v)", whole, err)
		}
		for _, in := range [][]byte{whole[:u%uint64(len(whole))], append(whole, 0)} {
			if _, err := read(in); !errors.Is(err, ErrMalformed) {
				t.Errorf("%x: %v", in, err)
			}
		}
	})
}
