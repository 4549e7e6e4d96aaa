package builder

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"winnow/internal/packfile"
	"winnow/internal/sketch/sketchtest"
	"winnow/internal/value"
)

func items(from, to int) (all [][]byte) {
	for i := from; i < to; i++ {
		all = append(all, sketchtest.Item(i))
	}
	return all
}

func newBuilder(t testing.TB, rate float64) *Builder {
	b := sketchtest.Must(New(rate, t.TempDir()))
	t.Cleanup(b.Close)
	return b
}

func build(t testing.TB, b *Builder, items [][]byte) ([]byte, *packfile.Layout) {
	t.Helper()
	if err := b.Add(items); err != nil {
		t.Fatal(err)
	}
	var file bytes.Buffer
	if err := b.Write(&file, sketchtest.Must(b.Finish())); err != nil {
		t.Fatal(err)
	}
	layout := sketchtest.Must(packfile.Parse(file.Bytes()))
	if found := countFound(layout, file.Bytes(), items); found != len(items) {
		t.Fatalf("%d of %d items are found", found, len(items))
	}
	return file.Bytes(), layout
}

func countFound(layout *packfile.Layout, file []byte, items [][]byte) (found int) {
	for _, item := range items {
		if layout.Contains(file, value.Hash(item, 0)) {
			found++
		}
	}
	return found
}

func TestEverySmallSizeBuilds(t *testing.T) {
	all := items(0, 300)
	for n := range all {
		if _, layout := build(t, newBuilder(t, 0.01), all[:n]); layout.Items != uint64(n) {
			t.Fatalf("%d items are counted as %d", n, layout.Items)
		}
	}
}

func TestAnEmptyFilterHoldsNothing(t *testing.T) {
	file, layout := build(t, newBuilder(t, 0.9), nil)
	if found := countFound(layout, file, items(0, 100)); found != 0 {
		t.Errorf("%d items are found", found)
	}
}

func TestEveryWidthKeepsItsRate(t *testing.T) {
	members, others := items(0, 2000), items(2000, 2000+sketchtest.Trials(200_000))
	for width := 1; width <= packfile.MaxWidth; width++ {
		rate := math.Ldexp(1.001, -width)
		b := newBuilder(t, rate)
		b.shardItems = 600
		file, layout := build(t, b, members)
		expected := rate * float64(len(others))
		wrong := float64(countFound(layout, file, others))
		if layout.Width != uint32(width) || layout.Shards != 3 || wrong > expected+4*math.Sqrt(expected)+1 {
			t.Errorf("at %g: %+v errs %g times, and %.1f were expected", rate, layout.Header, wrong, expected)
		}
	}
}

func TestTheRateIsACeiling(t *testing.T) {
	for _, c := range []struct {
		rate  float64
		items uint64
		width uint32
	}{{0.99, 1, 1}, {0.5, 1, 2}, {0.01, 1e9, 7}, {1.0 / 256, 1000, 9}, {0.001, 1e9, 10}, {1e-9, 1e6, 30}, {1e-9, 1e10, 32}, {1e-9, 1e11, 0}} {
		if width, _ := widthFor(c.rate, c.items); width != c.width {
			t.Errorf("%d items at %g get %d bits, want %d", c.items, c.rate, width, c.width)
		}
	}
	if _, err := New(1e-10, ""); err == nil || !strings.Contains(err.Error(), "its lowest is 2.4e-10") {
		t.Errorf("a rate that is too low gave %v", err)
	}
}

// The sizes are the first of those promised, and the one that xorfilter's formula rounds up the most.
func TestBitsPerItem(t *testing.T) {
	all := items(0, 126_132)
	for _, n := range []int{100_000, len(all)} {
		for rate, most := range map[float64]float64{0.01: 8.5, 0.001: 12.5} {
			file, _ := build(t, newBuilder(t, rate), all[:n])
			if bits := 8 * float64(len(file)) / float64(n); bits > most {
				t.Errorf("%d items at %g take %.2f bits each", n, rate, bits)
			}
		}
	}
}

func TestTheFileDependsOnlyOnTheSetOfItems(t *testing.T) {
	distinct := items(0, 20_000)
	whole := newBuilder(t, 0.01)
	whole.shardItems = 3000
	want, _ := build(t, whole, distinct)

	r := sketchtest.Rand(1)
	for _, limit := range []int{100, 1777, readHashes, 2*readHashes + 1} {
		given := slices.Concat(distinct, distinct[:7000], slices.Repeat(distinct[:3], 2000))
		r.Shuffle(len(given), func(i, j int) { given[i], given[j] = given[j], given[i] })
		b := newBuilder(t, 0.01)
		b.shardItems = whole.shardItems
		b.hashes.limit = limit
		got, _ := build(t, b, given)
		if !bytes.Equal(got, want) || len(b.hashes.runEnds) == 0 {
			t.Errorf("with %d runs of %d, the file differs or nothing was spilled", len(b.hashes.runEnds), limit)
		}
		if left := sketchtest.Must(os.ReadDir(b.hashes.dir)); len(left) > 0 {
			t.Errorf("the spool has a name: %v", left)
		}
	}
}

func TestRepeatsAreNotSpilled(t *testing.T) {
	b := newBuilder(t, 0.01)
	b.hashes.limit = 100
	_, layout := build(t, b, slices.Repeat(items(0, 1), 10_000))
	if layout.Items != 1 || b.hashes.spool != nil {
		t.Errorf("%d items, and the spool %v", layout.Items, b.hashes.spool)
	}
}

func TestASpoolThatCannotBeMadeIsAnError(t *testing.T) {
	b := newBuilder(t, 0.01)
	b.hashes.limit = 100
	b.hashes.dir += "/absent"
	if err := b.Add(items(0, 101)); err == nil || !strings.Contains(err.Error(), "cannot keep the items' hashes on disk") {
		t.Errorf("got %v", err)
	}
}

func TestSortHashes(t *testing.T) {
	r := sketchtest.Rand(2)
	hashes := make([]uint64, 270_000)
	for i := range hashes {
		hashes[i] = r.Uint64() >> (i % 4 * 10) // Three quarters of them are far from even.
	}
	want := slices.Sorted(slices.Values(hashes))
	sortHashes(hashes, make([]uint64, len(hashes)))
	if !slices.Equal(hashes, want) {
		t.Error("the order differs from that of slices.Sort")
	}
}

// The fixture has several shards, which the command gives only to millions of items. If a new
// release of xorfilter fills the slots in another way, this test may go; the fixture must stay.
func TestTheFixtureIsWhatIsBuiltToday(t *testing.T) {
	var members [][]byte
	for i := range 600 {
		members = append(members, fmt.Appendf(nil, "%d:%s", i, strings.Repeat("é", i%50)))
	}
	b := newBuilder(t, 0.001)
	b.shardItems = 200
	file, _ := build(t, b, members)
	if !bytes.Equal(file, sketchtest.Must(os.ReadFile("../../../packed/testdata/version1.pack"))) {
		t.Error("the same items give another file than they did")
	}
}
