package plan

import (
	"fmt"

	"winnow/internal/filter/bloom"
	"winnow/internal/filter/counting"
	"winnow/internal/filter/window"
)

// A kind is one sort of filter that winnow makes.
type kind struct {
	name   string
	syntax string // of its command, which takes the items first and the rate second
	// size returns 0 hashes where a filter does not tell them.
	size func(items uint64, rate float64) (bytes int64, hashes int, err error)
}

var kinds = []kind{
	{"standard", "BF.RESERVE key %[2]g %[1]d", standardSize(2)},
	{"nonscaling", "BF.RESERVE key %[2]g %[1]d NONSCALING", standardSize(0)},
	{"window", "BF.RESERVE key %[2]g %[1]d WINDOW 3600", windowSize},
	{"cuckoo", "CF.RESERVE key %d ERROR %g", countingSize(counting.Cuckoo)},
	{"counting-bloom", "CF.RESERVE key %d ERROR %g KIND BLOOM", countingSize(counting.Bloom)},
}

func (k kind) command(items uint64, rate float64) string { return fmt.Sprintf(k.syntax, items, rate) }

func standardSize(expansion uint32) func(uint64, float64) (int64, int, error) {
	return func(items uint64, rate float64) (int64, int, error) {
		layer, err := bloom.Plan(bloom.Settings{Capacity: items, Error: rate, Expansion: expansion})
		return layer.Bytes, layer.Hashes, err
	}
}

func windowSize(items uint64, rate float64) (int64, int, error) {
	if s := (window.Settings{Capacity: items, Error: rate, Expansion: 2, WindowMs: 3600_000}); s.CanGrow() {
		bytes, err := window.Bytes(s)
		return bytes, 0, err
	}
	bytes, err := bloom.WindowBytes(bloom.Settings{Capacity: items, Error: rate, Expansion: 2})
	return bytes, 0, err
}

func countingSize(layout counting.Kind) func(uint64, float64) (int64, int, error) {
	return func(items uint64, rate float64) (int64, int, error) {
		bytes, err := counting.Bytes(counting.Settings{Kind: layout, Capacity: items, Error: rate, Expansion: 1})
		return bytes, 0, err
	}
}
