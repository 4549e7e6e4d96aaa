package rdb

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"math"
	"os"
	"testing"
	"testing/iotest"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// A recorded is a payload that Redis 8.8 wrote, or one that it refused.
type recorded struct{ Key, Type, Why, Error, Hex string }

func (r recorded) payload() []byte { return sketchtest.Must(hex.DecodeString(r.Hex)) }

func recordings(t testing.TB, name string) (list []recorded) {
	t.Helper()
	if err := json.Unmarshal(sketchtest.Must(os.ReadFile("testdata/"+name)), &list); err != nil {
		t.Fatal(err)
	}
	return list
}

func readerOf(data []byte) *Reader {
	return NewReader(bufio.NewReader(bytes.NewReader(data)), int64(len(data)))
}

// trickle returns a Reader that gets one byte at a time, and is not told the size.
func trickle(data []byte) *Reader {
	return NewReader(bufio.NewReaderSize(iotest.OneByteReader(bytes.NewReader(data)), 16), UnknownSize)
}

func TestChecksum(t *testing.T) {
	if got := Checksum(Checksum(0, []byte("1234")), []byte("56789")); got != 0xe9c6d914c4b8d9ca {
		t.Errorf("got %#x", got)
	}
}

func TestNumbers(t *testing.T) {
	for n, want := range map[uint64]string{
		0: "00", 63: "3f", 64: "4040", 16383: "7fff", 16384: "8000004000", math.MaxUint32: "80ffffffff", 1 << 32: "810000000100000000",
	} {
		data := AppendNumber(nil, n)
		if got := readerOf(data).Number(); hex.EncodeToString(data) != want || got != n {
			t.Errorf("%d is written as %x and read as %d", n, data, got)
		}
	}
}

func TestStrings(t *testing.T) {
	for stored, want := range map[string]string{
		"00": "", "026869": "hi", "c0ff": "-1", "c13930": "12345", "c200000080": "-2147483648",
		"c305070161626001": "abababa", "c3050c0078e00200": "xxxxxxxxxxxx",
	} {
		data := sketchtest.Must(hex.DecodeString(stored))
		for _, r := range []*Reader{readerOf(data), trickle(data)} {
			got := r.String(100)
			if string(got) != want || r.Err() != nil || r.Checksum() != Checksum(0, data) {
				t.Errorf("%s is read as %q, error %v", stored, got, r.Err())
			}
		}
		r := readerOf(data)
		r.SkipString()
		if r.Offset() != int64(len(data)) {
			t.Errorf("skipping %s took %d bytes", stored, r.Offset())
		}
	}
}

func TestBadStrings(t *testing.T) {
	for stored, want := range map[string]error{
		"0268":               io.ErrUnexpectedEOF,
		"81ffffffffffffffff": io.ErrUnexpectedEOF,
		"c4":                 ErrDamaged,
		"c302032000":         ErrDamaged, // a copy from before the start
		"c30302006120":       ErrDamaged, // half of a step
		"c30301016162":       ErrDamaged, // too long
		"c302020061":         ErrDamaged, // too short
		"c302807fffffff0061": ErrDamaged, // more than two bytes can hold
		"c305406a0078e06000": ErrDamaged, // above the limit
	} {
		r := readerOf(sketchtest.Must(hex.DecodeString(stored)))
		if got := r.String(100); got != nil || !errors.Is(r.Err(), want) {
			t.Errorf("%s is read as %q, error %v", stored, got, r.Err())
		}
	}
}

func TestPackedStringsComeBack(t *testing.T) {
	random := sketchtest.Rand(1)
	for range sketchtest.Trials(500) {
		data := make([]byte, random.IntN(3000))
		for range random.IntN(1 + len(data)>>random.IntN(10)) {
			data[random.IntN(len(data))] = byte(random.Uint32())
		}
		var w writer
		w.string(data)
		for _, r := range []*Reader{readerOf(w.out), trickle(w.out)} {
			if got := r.String(len(data)); !bytes.Equal(got, data) || r.Offset() != w.size {
				t.Fatalf("%x came back as %x, error %v", data, got, r.Err())
			}
		}
	}
	var w writer
	w.string(make([]byte, 1<<20))
	if w.size > 1<<20/80 {
		t.Errorf("a megabyte of zeros takes %d bytes", w.size)
	}
}

// rewritten returns what comes back from the payload of v.
func rewritten(t testing.TB, v value.Value) value.Value {
	t.Helper()
	payload := sketchtest.Must(AppendPayload([]byte("before"), v))[len("before"):]
	if size := sketchtest.Must(PayloadSize(v)); size != int64(len(payload)) {
		t.Fatalf("a payload of %d bytes was announced as %d", len(payload), size)
	}
	back, err := ReadPayload(payload, slab.NewPool(0))
	if err != nil {
		t.Fatalf("%v: %x", err, payload)
	}
	return back
}

func TestPayloadsOfRedis(t *testing.T) {
	for _, p := range recordings(t, "payloads.json") {
		t.Run(p.Key, func(t *testing.T) {
			payload := p.payload()
			v, err := ReadPayload(payload, slab.NewPool(0))
			if err != nil || v.Type().Name != p.Type {
				t.Fatalf("got %T, error %v", v, err)
			}
			r := trickle(payload)
			sketchtest.Same(t, sketchtest.Must(r.Value(r.Byte(), slab.NewPool(0))), v)
			back := rewritten(t, v)
			sketchtest.Same(t, back, v)
		})
	}
}

func TestRefusedPayloads(t *testing.T) {
	for _, p := range recordings(t, "refused.json") {
		pool := slab.NewPool(0)
		_, err := ReadPayload(p.payload(), pool)
		if err == nil || "ERR "+err.Error() != p.Error || pool.Budget.Used() != 0 {
			t.Errorf("%s: error %v, %d bytes kept", p.Why, err, pool.Budget.Used())
		}
	}
}

func TestValueCutShortKeepsNothing(t *testing.T) {
	for _, p := range recordings(t, "payloads.json") {
		content := p.payload()
		content = content[:len(content)-footerSize]
		for n := 0; n < len(content); n += 1 + n/50 {
			pool := slab.NewPool(0)
			r := NewReader(bufio.NewReader(bytes.NewReader(content[:n])), UnknownSize)
			_, err := r.Value(r.Byte(), pool)
			if !errors.Is(err, io.ErrUnexpectedEOF) || pool.Budget.Used() != 0 {
				t.Fatalf("%s cut at %d: error %v, %d bytes kept", p.Key, n, err, pool.Budget.Used())
			}
		}
	}
}

func TestOtherTypes(t *testing.T) {
	var w writer
	w.byte(TypeString)
	w.string([]byte("HYLL is not enough"))
	w.byte(TypeString)
	w.string(make([]byte, 1<<17))
	w.startModule(moduleType{"bloomfltr", 1})
	w.numberFields(1 << 40)
	w.floatFields(0.5)
	w.stringField(make([]byte, 100))
	w.endModule()
	w.byte(18)
	r := readerOf(w.out)
	for _, want := range []OtherTypeError{{TypeString, "string"}, {TypeString, "string"}, {TypeModule, "bloomfltr"}, {18, ""}} {
		_, err := r.Value(r.Byte(), slab.NewPool(0))
		if got, ok := errors.AsType[*OtherTypeError](err); !ok || *got != want || r.Err() != nil {
			t.Fatalf("got %v, want %v", err, &want)
		}
	}
}

// FuzzValue reads any bytes as a value. What it accepts must be written in a form that it reads again.
func FuzzValue(f *testing.F) {
	for _, p := range append(recordings(f, "payloads.json"), recordings(f, "refused.json")...) {
		payload := p.payload()
		f.Add(payload[:max(0, len(payload)-footerSize)])
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		pool := slab.NewPool(1 << 20)
		v, err := ReadPayload(append(bytes.Clone(content), make([]byte, footerSize)...), pool)
		if err != nil {
			if used := pool.Budget.Used(); used != 0 {
				t.Fatalf("a refusal kept %d bytes", used)
			}
			return
		}
		sketchtest.Same(t, sketchtest.Clone(v), v)
		back := rewritten(t, v)
		sketchtest.Same(t, back, v)
	})
}
