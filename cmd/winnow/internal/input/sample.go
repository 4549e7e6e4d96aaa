package input

import (
	"bytes"
	"fmt"
	"slices"
)

// A sample is the start of a table as one separator cuts it, without its blank rows.
type sample struct {
	separator   byte
	rows        []sampleRow
	width       int // the commonest number of cells above one, else 1
	rowsOfWidth int // rows of that width
	splitRows   int // rows of more than one cell
	filled      int // the commonest number of filled cells among the rows of more than one cell
}

type sampleRow struct {
	cells      []string
	filled     int
	start, end place
}

func newSample(text []byte, at place, separator byte) *sample {
	s := &sample{separator: separator, width: 1, filled: 1}
	r := new(row)
	for at.offset < len(text) && len(s.rows) < sampleLines {
		rest, err := r.parse(text[at.offset:], separator)
		if err != nil {
			// A title may have stray quotes, so take the line as one cell. If it is data, reading it fails later.
			var line []byte
			line, rest, _ = bytes.Cut(text[at.offset:], newline)
			r.cells = [][]byte{line}
			r.lines = 1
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
			s.splitRows++
			widths[len(r.cells)]++
			fills[r.filled]++
		}
	}
	if s.splitRows > 0 {
		s.width = commonest(widths)
		s.filled = commonest(fills)
		s.rowsOfWidth = widths[s.width]
	}
}

// commonest returns the number with the highest count, and the larger number in a tie.
func commonest(counts map[int]int) (best int) {
	for n, count := range counts {
		if count > counts[best] || count == counts[best] && n > best {
			best = n
		}
	}
	return best
}

// bestSample returns the sample whose rows agree most on their width. The last
// sample is the one to take if no separator cuts half of the rows.
func bestSample(samples []*sample) (*sample, error) {
	cutting := slices.DeleteFunc(slices.Clone(samples), func(s *sample) bool { return 2*s.splitRows < max(len(s.rows), 1) })
	slices.SortStableFunc(cutting, func(a, b *sample) int { return b.rowsOfWidth - a.rowsOfWidth })
	switch {
	case len(cutting) == 0:
		return samples[len(samples)-1], nil
	case len(cutting) > 1 && cutting[0].rowsOfWidth == cutting[1].rowsOfWidth && cutting[0].separator != '\t':
		return nil, fmt.Errorf("both %q and %q could separate its cells: choose one with --separator",
			cutting[0].separator, cutting[1].separator)
	}
	return cutting[0], nil
}

// top returns the position of the first row that is as full as the table's rows are.
func (s *sample) top() int {
	return max(slices.IndexFunc(s.rows, func(r sampleRow) bool { return r.filled >= s.filled }), 0)
}
