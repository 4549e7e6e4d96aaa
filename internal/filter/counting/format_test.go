package counting

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func wantHex(t *testing.T, what string, got []byte, want string) {
	t.Helper()
	if !slices.Equal(got, unhex(t, want)) {
		t.Errorf("%s is %x, want %s", what, got, want)
	}
}

func (r *rig) tableBytes() (b []byte) {
	for _, table := range value.Tables(r.Counting) {
		b = append(b, table.Bytes()...)
	}
	return b
}

// The xxHash64 of "a", "b" and "c", and the common fields for 2 items at 1%, up to the deletes.
const (
	hashA, hashB, hashC = " 5b6e8ca9f1c44ed2 ", " 9b9ff31aa12a4578 ", " ed5706c444d1daa3 "
	twoItems            = "02 7b14ae47e17a843f 00 01 02 14 "
)

func TestTheCuckooEncodingIsPinned(t *testing.T) {
	r := newRig(t, growing(2, 0.01))
	r.add([]byte("a"), []byte("b"), []byte("c"))
	r.remove([]byte("b"))
	wantHex(t, "the log", r.e.Log, "01 00 02"+hashA+hashB+"05 04 0a  01 01 01"+hashC+"02 00 01"+hashB)
	if err := r.Apply(unhex(t, "06 04 0100000000000000  04 01 02"+hashA+hashA), r.e.Pool); err != nil {
		t.Fatal(err)
	}
	wantHex(t, "the header", r.AppendHeader(nil), twoItems+"01  02 02  09 01 00  0a 01 01  04 0100000000000000 01 02")
	wantHex(t, "the tables", r.tableBytes(), "00000000e01f0000 0000000000000000"+ // layer 0
		"0000000000000000 00006e0300000000 0000000000000000 0000000000000000"+ // layer 1
		"0000000000000000 0000000000000000 0000000000000000 0000000000000000"+hashA+"0200000000000000 0000000000000000 0000000000000000")
	r.e.Log = nil
	r.Compact(r.e)
	wantHex(t, "the log of Compact", r.e.Log, "03")
}

func TestTheBloomEncodingIsPinned(t *testing.T) {
	s := growing(2, 0.01)
	s.Kind = Bloom
	r := newRig(t, s)
	r.add([]byte("a"), []byte("b"))
	r.remove([]byte("b"))
	r.add([]byte("a"))
	wantHex(t, "the header", r.AppendHeader(nil), twoItems+"01  03 01 02")
	wantHex(t, "the table", r.tableBytes(), "0000000020000000 0020000000000000 0200000000000000")
	r.Compact(r.e)
	wantHex(t, "the log", r.e.Log, "01 00 02"+hashA+hashB+"02 00 01"+hashB+"01 00 01"+hashA+"03")
}

// This pins sizing, and where searches, deletes and Compact put each entry.
func TestSizingAndPlacementArePinned(t *testing.T) {
	for i, c := range []struct {
		Settings
		want string
	}{
		{growing(1000, 0.01), "e53e322e1bf4a6d6"},
		{growing(1000, 1e-6), "051b1eea8bfd5104"},
		{growing(1000, 1e-10), "7b049849e4b0b7ec"},
		{fixed(Bloom, 10_000, 1e-3), "eb0cc85d7d6862a5"},
	} {
		c.Seed = uint64(i)
		r := newRig(t, c.Settings)
		r.add(numbered(0, 10_000)...)
		r.remove(numbered(500, 7500)...)
		r.Compact(r.e)
		sum := sha256.Sum256(slices.Concat(r.AppendHeader(nil), r.tableBytes(), r.e.Log))
		wantHex(t, fmt.Sprint("digest ", i), sum[:8], c.want)
	}
}

func TestMalformedHeadersAreRefused(t *testing.T) {
	const start, salt = twoItems + "00 ", " 0100000000000000 "
	for typ, cases := range map[*value.Type]map[string]string{
		CuckooType: {
			"nothing":            "",
			"no capacity":        "00 7b14ae47e17a843f 00 01 02 14 00  02 01 090000 00",
			"a rate of NaN":      "02 010000000000f87f 00 01 02 14 00  02 01 090000 00",
			"too few buckets":    "09 7b14ae47e17a843f 00 01 02 14 00  02 01 090000 00",
			"odd buckets":        start + "03 01 090000 00",
			"2^63 buckets":       start + "80808080808080808001 01 090000 00",
			"no layers":          start + "02 00 09 00",
			"a narrow width":     start + "02 01 040000 00",
			"a wide width":       start + "02 01 3a0000 00",
			"a shrinking width":  start + "02 02 090000 080000 00",
			"more than slots":    start + "02 01 090900 00",
			"an uneven overflow": start + "02 01 090000 06" + salt + "00 00",
			"a crowded overflow": start + "02 01 090000 04" + salt + "05 05",
			"a byte more":        start + "02 01 090000 00 00",
		},
		BloomType: {
			"no rows":    start + "00 01 00",
			"65 rows":    start + "41 01 00",
			"empty rows": start + "03 00 00",
			"2 TiB":      start + "02 808080808004 00",
			"cut short":  start + "03 01",
		},
	} {
		for name, header := range cases {
			if v, err := typ.Decode(unhex(t, header), slab.NewPool(0)); v != nil || !errors.Is(err, wire.ErrMalformed) {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func TestMalformedLogsAreRefused(t *testing.T) {
	eachKind(t, func(t *testing.T, kind Kind) {
		for name, log := range map[string]string{
			"an unknown op":          "07",
			"an empty run":           "01 00 00",
			"a short run":            "01 00 02" + hashA,
			"a missing layer":        "01 01 01" + hashA,
			"a delete of nothing":    "02 00 01" + hashA,
			"a spill with no table":  "04 00 01" + hashA,
			"growth by three":        "05 06 0a",
			"growth that narrows":    "05 04 05",
			"an overflow of three":   "06 03 0100000000000000",
			"dropping a used table":  "06 04 0100000000000000  04 00 01" + hashA + "06 00 0100000000000000",
			"a table without a salt": "06 04",
		} {
			r := newRig(t, fixed(kind, 2, 0.01))
			if err := r.Apply(unhex(t, log), r.e.Pool); !errors.Is(err, wire.ErrMalformed) {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

// samples calls use with filters that have been through every kind of change.
func samples(f *testing.F, use func(s Settings, r *rig)) {
	for _, s := range []Settings{growing(2, 0.3), growing(8, 0.01), growing(20, 1e-6), fixed(Cuckoo, 200, 1e-12), fixed(Bloom, 200, 0.01)} {
		r := newRig(f, s)
		r.add(slices.Repeat(numbered(0, 5), 12)...)
		r.add(numbered(0, 60)...)
		r.remove(numbered(0, 50)...)
		r.Compact(r.e)
		use(s, r)
	}
}

// exercise runs every method on a filter that may hold anything. Its log must still replay.
func (r *rig) exercise() {
	twin, items, results := r.clone(), slices.Repeat(numbered(0, 40), 4), make([]bool, 160)
	for range 2 {
		r.Contains(items, results, nil)
		_, _ = r.AddNew(items, results, nil, r.e)
		n, _ := r.Add(items, r.e)
		r.wantAll(items[:n]...)
		r.Count(items[0])
		r.Delete(items[:100], results, r.e)
		r.Compact(r.e)
	}
	if rate := r.ErrorNow(nil); !(rate >= 0 && rate <= 1) || int64(r.Summary(nil).Items) < 0 {
		r.t.Errorf("a rate of %g, and %+v", rate, r.Summary(nil))
	}
	r.replayOn(twin)
	r.wantEqual(r.clone())
}

func FuzzDecode(f *testing.F) {
	samples(f, func(s Settings, r *rig) {
		for _, tables := range [][]byte{nil, {0xff}, {1, 0, 0, 0, 0, 0, 0, 0}, r.tableBytes()} {
			f.Add(s.Kind == Bloom, r.AppendHeader(nil), tables, uint64(len(tables)%2))
		}
	})
	f.Fuzz(func(t *testing.T, isBloom bool, header, tables []byte, noise uint64) {
		pool := slab.NewPool(1 << 16)
		v, err := map[bool]*value.Type{false: CuckooType, true: BloomType}[isBloom].Decode(header, pool)
		if err != nil {
			if v != nil || pool.Budget.Used() != 0 {
				t.Fatalf("%v, leaving %d bytes taken", err, pool.Budget.Used())
			}
			return
		}
		scribble(v, tables, noise)
		adopt(t, v, pool).exercise()
	})
}

// scribble fills the tables with pattern, over and over, and then one byte in noise at random.
func scribble(v value.Value, pattern []byte, noise uint64) {
	random, at := rand.New(rand.NewPCG(noise, 0)), 0
	for _, table := range value.Tables(v) {
		b := table.WritableBytes(0, int(table.Size()))
		for i := range b {
			if noise > 0 && random.Uint64N(noise) == 0 {
				b[i] = byte(random.Uint32())
			} else if len(pattern) > 0 {
				b[i] = pattern[at%len(pattern)]
			}
			at++
		}
	}
}

func FuzzApply(f *testing.F) {
	var all []Settings
	samples(f, func(s Settings, r *rig) {
		f.Add(uint8(len(all)), r.e.Log)
		all = append(all, s)
	})
	f.Fuzz(func(t *testing.T, which uint8, log []byte) {
		r := newRig(t, all[int(which)%len(all)])
		r.e.Pool.Budget.SetLimit(1 << 16)
		if err := r.Apply(log, r.e.Pool); err != nil && !errors.Is(err, wire.ErrMalformed) && !errors.Is(err, slab.ErrNoMemory) {
			t.Fatal(err)
		}
		r.exercise()
	})
}
