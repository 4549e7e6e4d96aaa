package input

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
)

// A sample is the start of a table as one separator cuts it, without its blank rows.
type sample struct {
	separator byte
	rows      []sampleRow
	width     int // the commonest number of cells above one, else 1
	agree     int // rows of that width
	split     int // rows of more than one cell
	filled    int // the commonest number of filled cells among those
}

type sampleRow struct {
	cells      []string
	filled     int
	start, end place
}

func newSample(text []byte, at place, separator byte) *sample {
	s := &sample{separator: separator, width: 1, filled: 1}
	for r := new(row); at.offset < len(text) && len(s.rows) < sampleLines; {
		rest, err := r.parse(text[at.offset:], separator)
		if err != nil { // a title may have quotes of any kind; in the data they are reported later
			var line []byte
			line, rest, _ = bytes.Cut(text[at.offset:], newline)
			r.cells, r.lines = [][]byte{line}, 1
		}
		end := place{len(text) - len(rest), at.line + r.lines}
		if r.filled() > 0 {
			s.rows = append(s.rows, sampleRow{asStrings(r.cells), r.filled(), at, end})
		}
		at = end
	}
	s.measure()
	return s
}

func asStrings(cells [][]byte) []string {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = string(cell)
	}
	return texts
}

func (s *sample) measure() {
	widths, fills := map[int]int{}, map[int]int{}
	for _, r := range s.rows {
		if len(r.cells) > 1 {
			s.split++
			widths[len(r.cells)]++
			fills[r.filled]++
		}
	}
	if s.split > 0 {
		s.width, s.filled = commonest(widths), commonest(fills)
		s.agree = widths[s.width]
	}
}

// commonest prefers the larger of two that are as common.
func commonest(counts map[int]int) (best int) {
	for n, count := range counts {
		if cmp.Or(count-counts[best], n-best) > 0 {
			best = n
		}
	}
	return best
}

// likeliest returns the sample whose rows agree most on their width. The last
// sample is the one to take if no separator cuts half of the rows.
func likeliest(samples []*sample) (*sample, error) {
	cutting := slices.DeleteFunc(slices.Clone(samples), func(s *sample) bool { return 2*s.split < max(len(s.rows), 1) })
	slices.SortStableFunc(cutting, func(a, b *sample) int { return b.agree - a.agree })
	switch {
	case len(cutting) == 0:
		return samples[len(samples)-1], nil
	case len(cutting) > 1 && cutting[0].agree == cutting[1].agree && cutting[0].separator != '\t':
		return nil, fmt.Errorf("both %q and %q could separate its cells: choose one with --separator",
			cutting[0].separator, cutting[1].separator)
	}
	return cutting[0], nil
}

// top returns the position of the first row that is as full as the table's rows are.
func (s *sample) top() int {
	return max(slices.IndexFunc(s.rows, func(r sampleRow) bool { return r.filled >= s.filled }), 0)
}
