package window

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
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

func (r *rig) tableBytes() (b []byte) {
	for _, table := range value.Tables(r.Filter) {
		b = append(b, table.Bytes()...)
	}
	return b
}

// The xxHash64 of "a", and the settings of 2 items at 1% with a window of 12 ms.
const hashA, twoItems = " 5b6e8ca9f1c44ed2 ", "02 7b14ae47e17a843f 0c 00 02 00 "

func TestTheEncodingIsPinned(t *testing.T) {
	r := newRig(t, Settings{Capacity: 2, Error: 0.01, WindowMs: 12, Expansion: 2})
	r.now = 100
	r.put([][]byte{[]byte("a")})
	if want := "02 00 64  01 01" + hashA; !slices.Equal(r.e.Log, unhex(t, want)) {
		t.Errorf("the log is %x, want %s", r.e.Log, want)
	}
	if got, want := r.AppendHeader(nil), twoItems+"00 64 71 01  05 01 04 09 00"; !slices.Equal(got, unhex(t, want)) {
		t.Errorf("the header is %x, want %s", got, want)
	}
}

// eventful takes a filter through growth, renewals, expiry and a clock that goes back.
func (r *rig) eventful() {
	n := r.settings.Capacity
	r.put(numbered(0, 2*n))
	r.now += minute / 2
	r.put(numbered(3*n/2, n))
	r.now -= minute
	r.put(numbered(3*n, 1))
	r.now += 2 * minute / 3
	r.put(numbered(2*n, n/2))
}

// Replay places every entry again, so a change here would misread stored logs.
func TestSizingAndPlacementArePinned(t *testing.T) {
	for s, want := range map[Settings]string{
		growing(56_000, 0.01): "225cbeb4c38c3fb5",
		growing(1000, 1e-6):   "2e3a23521d6f72ad",
		growing(100, 1e-11):   "0c31c42c4880b46d",
	} {
		r := newRig(t, s)
		r.eventful()
		sum := sha256.Sum256(slices.Concat(r.AppendHeader(nil), r.tableBytes(), r.e.Log))
		if got := hex.EncodeToString(sum[:8]); got != want {
			t.Errorf("%+v: the digest is %s, want %s", s, got, want)
		}
	}
}

func TestMalformedHeadersAreRefused(t *testing.T) {
	const start = twoItems + "00 64 71 "
	for name, header := range map[string]string{
		"nothing":            "",
		"no window":          "02 7b14ae47e17a843f 00 00 02 00  00 64 71 01  05 01 04 09 00",
		"an unknown flag":    "02 7b14ae47e17a843f 0c 00 02 02  00 64 71 01  05 01 04 09 00",
		"due in the past":    twoItems + "00 64 64 01  05 01 04 09 00",
		"a tick of 2^63":     twoItems + "00 80808080808080808001 00 01  05 01 04 09 00",
		"no tables":          start + "00",
		"no blocks":          start + "01  05 00 04 09 00",
		"odd buckets":        start + "01  05 01 03 09 00",
		"a narrow width":     start + "01  05 01 04 05 00",
		"a limit past slots": start + "01  11 01 04 09 00",
		"a byte more":        start + "01  05 01 04 09 00 00",
	} {
		if v, err := Type.Decode(unhex(t, header), slab.NewPool(0)); v != nil || !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestMalformedLogsAreRefused(t *testing.T) {
	for name, log := range map[string]string{
		"an unknown op":           "04",
		"no hashes":               "01 00",
		"too few hashes":          "01 02" + hashA,
		"an add that did nothing": "01 02" + hashA + hashA,
		"a tick that goes back":   "02 00 64  02 00 63",
		"a table of no buckets":   "03 05 01 00 09 00",
	} {
		r := newRig(t, growing(2, 0.01))
		if err := r.Apply(unhex(t, log), r.e.Pool); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// exercise runs every method on a filter that may hold anything. Its log must still replay.
func (r *rig) exercise() {
	twin, items, results := r.clone(), numbered(0, 60), make([]bool, 60)
	for range 3 {
		r.sweep()
		_, _ = r.AddAbsent(items[:20], results, r, r.e)
		n, _ := r.AddNew(items, results, r, r.e)
		r.wantAll(items[:n])
		r.now += r.settings.WindowMs / 2
	}
	if rate := r.ErrorNow(r); !(rate >= 0 && rate <= 1) || int64(r.Summary(r).Items) < 0 || len(r.Layers()) != len(r.BlockWords()) {
		r.t.Errorf("a rate of %g, and %+v", rate, r.Summary(r))
	}
	r.replayOn(twin)
	r.wantEqual(r.clone())
}

func FuzzDecodeAndApply(f *testing.F) {
	for _, s := range []Settings{growing(2, 0.3), growing(20, 0.01), growing(30, 1e-12)} {
		r := newRig(f, s)
		empty := r.AppendHeader(nil)
		r.eventful()
		f.Add(empty, []byte{}, uint64(0), r.e.Log)
		f.Add(r.AppendHeader(nil), r.tableBytes(), uint64(0), []byte{})
		f.Add(r.AppendHeader(nil), r.tableBytes(), uint64(9), []byte{})
		f.Add(r.AppendHeader(nil), []byte{0xff}, uint64(0), []byte{})
	}
	f.Fuzz(func(t *testing.T, header, tables []byte, noise uint64, log []byte) {
		pool := slab.NewPool(1 << 16)
		v, err := Type.Decode(header, pool)
		if err != nil {
			if v != nil || pool.Budget.Used() != 0 {
				t.Fatalf("%v, leaving %d bytes taken", err, pool.Budget.Used())
			}
			return
		}
		scribble(v, tables, noise)
		r := adopt(t, v, pool, 1_800_000_000_000)
		if err := r.Apply(log, pool); err != nil && !errors.Is(err, wire.ErrMalformed) && !errors.Is(err, slab.ErrNoMemory) {
			t.Fatal(err)
		}
		r.exercise()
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
