package dump

import (
	"encoding/binary"
	"slices"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/filter/window"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

type clockAt int64

func (c clockAt) Now() int64 { return int64(c) }

func numbered(from, n int) [][]byte {
	list, buf := make([][]byte, n), make([]byte, 8*n)
	for i := range list {
		list[i] = binary.BigEndian.AppendUint64(buf[8*i:8*i], uint64(from+i))
	}
	return list
}

// Between two steps, adds move entries about, stamp pages with later ticks and make a second table.
func TestABusyWindowFilterIsDumpedWithEveryItem(t *testing.T) {
	const capacity, before, perStep = 60_000, 55_000, 6000 // the wide fingerprints make it too large to be copied
	defer func(was int) { maxPiece = was }(maxPiece)
	maxPiece = stride
	edit := &value.Edit{Pool: slab.NewPool(0)}
	f := must(window.New(window.Settings{Capacity: capacity, Error: 1e-12, Expansion: 2, WindowMs: 60_000}, edit.Pool))
	now, results := clockAt(1e12), make([]bool, before)
	old := numbered(0, before)
	must(f.AddNew(old, results, now, edit))
	d := started(new(Scanner), f, 1)
	d.watch.changed = true
	for step, more := 0, true; more; step++ {
		now += 5000
		edit.Log = edit.Log[:0]
		must(f.AddNew(numbered(before+step*perStep, perStep), results, now, edit))
		more = must(d.step())
	}
	if len(d.answers) < 3 {
		t.Fatalf("only %d chunks", len(d.answers))
	}
	// The copy's clock is where the source's was at the start, which is behind its pages.
	loaded := load(t, f, d.answers).(filter.Filter)
	late := numbered(1<<40, 5000)
	must(loaded.AddNew(late, results, clockAt(1e12), edit))
	for _, items := range [][][]byte{old, late} {
		loaded.Contains(items, results, clockAt(1e12+40_000))
		if slices.Contains(results[:len(items)], false) {
			t.Fatal("the copy lost an item")
		}
	}
}

func TestPiecesMeetOnlyBetweenBlocks(t *testing.T) {
	pool := slab.NewPool(0)
	b := body{layout: layout{0}, blockWords: []int{20_011, 700_000, 37, 9001}}
	for _, words := range []int{30*20_011 + 18, 700_000, 37, 70*9001 + 35} {
		table := must(pool.New(words))
		for i := range words {
			table.Set(i, 1)
		}
		b.tables = append(b.tables, table)
		b.layout = append(b.layout, b.size()+table.Size()+tallySize)
	}
	pieces := 0
	for end := int64(0); end < b.size(); pieces++ {
		piece, to := b.appendPiece(nil, (end+stride-1)/stride*stride)
		r := wire.NewReader(piece)
		got := b.readPiece(r, func(*slab.Slab, int64, []byte) {})
		i := b.table(end)
		if r.End() != nil || got != (span{end, to}) || (end-b.layout[i])%int64(8*b.blockWords[i]) != 0 {
			t.Fatalf("after %d comes %+v (%v)", end, got, r.Err())
		}
		end = to
	}
	if pieces < 3 {
		t.Errorf("only %d pieces", pieces)
	}
}
