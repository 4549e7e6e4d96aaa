package input

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"winnow/internal/oneline"
)

// sampleLines is how much of a table is looked at to find its layout.
const sampleLines = 200

// A layout says how to read a table.
type layout struct {
	separator byte
	index     int      // of the column
	width     int      // the most cells that a row may fill
	header    []string // nil if there is none
	top       int      // the offset of the header, or else of start
	start     place    // of the first row of data
	titles    int      // rows of text above the table
	first     string   // the first item, if it may really be a header
}

type place struct{ offset, line int }

func (l *layout) noteAssumptions(note func(string)) {
	if l.titles > 0 {
		note(fmt.Sprintf("rows left out as a title above the table: %d", l.titles))
	}
	if l.first != "" {
		note(fmt.Sprintf("the first item is %s; if that is the column's name, give --header", quote(l.first)))
	}
}

// excelHint is the line with which a file can tell Excel its separator.
var excelHint = regexp.MustCompile(`^"?(?i:sep)=([\t -!#-~])"?\n`)

func findLayout(text []byte, f Format) (layout, error) {
	at := place{offset: 0, line: 1}
	separators := []byte{'\t', ',', ';', '|', noSeparator}
	if m := excelHint.FindSubmatch(text); m != nil {
		at = place{offset: len(m[0]), line: 2}
		separators = m[1]
	}
	if f.Separator != 0 {
		separators = []byte{f.Separator}
	}
	var samples []*sample
	for _, separator := range separators {
		samples = append(samples, newSample(text, at, separator))
	}
	number, err := strconv.Atoi(f.Column)
	if err != nil {
		return byName(samples, f.Column)
	}
	l, err := byNumber(samples, number, f.Header)
	if errors.Is(err, errNoSuchColumn) { // The number may be a column's name, like 2024.
		if named, err := byName(samples, f.Column); err == nil && named.titles == 0 {
			return named, nil
		}
	}
	return l, err
}

// layoutBelow returns the layout in which the row at position header names the columns.
func (s *sample) layoutBelow(header, index int) layout {
	r := s.rows[header]
	return layout{separator: s.separator, index: index, width: len(r.cells), header: r.cells, top: r.start.offset, start: r.end, titles: header}
}

var errNoSuchColumn = errors.New("there is no column")

func byNumber(samples []*sample, number int, header bool) (layout, error) {
	s, err := bestSample(samples)
	switch {
	case err != nil:
		return layout{}, err
	case len(s.rows) == 0:
		return layout{}, errors.New("it has no rows")
	}
	top := s.top()
	widest := max(s.width, len(s.rows[top].cells))
	switch {
	case number < 1 || number > widest:
		return layout{}, fmt.Errorf("%w %d: the columns are 1 to %d", errNoSuchColumn, number, widest)
	case header && s.continuesUp(top) && s.rows[top-1].filled > 1: // The row above is a header whose last columns have no name.
		return s.layoutBelow(top-1, number-1), nil
	case header:
		return s.layoutBelow(top, number-1), nil
	}
	return s.layoutWithoutHeader(top, number-1, widest), nil
}

func (s *sample) layoutWithoutHeader(top, index, width int) layout {
	for s.continuesUp(top) {
		top--
	}
	l := layout{separator: s.separator, index: index, width: width, top: s.rows[top].start.offset, start: s.rows[top].start, titles: top}
	if cells := s.rows[top].cells; index < len(cells) {
		l.first = cells[index]
	}
	return l
}

// continuesUp reports whether the row above row i may belong to the table. It may if no
// blank line lies between them and it has as many cells as the table, even if some are empty.
func (s *sample) continuesUp(i int) bool {
	return i > 0 && len(s.rows[i-1].cells) >= s.width && s.rows[i-1].end == s.rows[i].start
}

func byName(samples []*sample, name string) (layout, error) {
	named := slices.DeleteFunc(slices.Clone(samples), func(s *sample) bool { return s.headerWith(name) < 0 })
	if len(named) == 0 {
		return layout{}, noColumnNamed(samples, name)
	}
	s, err := bestSample(named)
	if err != nil {
		return layout{}, err
	}
	header := s.headerWith(name)
	index, err := onlyColumn(s.rows[header].cells, name)
	return s.layoutBelow(header, index), err
}

// headerWith returns the position of the row that names the column, or -1. A
// title can hold the name too, so a full row is preferred.
func (s *sample) headerWith(name string) int {
	found := -1
	for i, r := range s.rows[:min(len(s.rows), s.top()+maxTitles)] {
		switch {
		case len(r.cells) == 1 && s.separator != noSeparator && s.splitRows > 0: // A lone cell above wider rows is a title.
		case !slices.ContainsFunc(r.cells, func(cell string) bool { return sameName(cell, name) }):
		case r.filled >= s.filled:
			return i
		case found < 0:
			found = i
		}
	}
	return found
}

// maxTitles is how many rows may look like the table and still be above its header.
const maxTitles = 20

var nameSpacing = strings.NewReplacer(" ", "", "_", "", "-", "", "\u00a0", "", "\n", "")

func sameName(a, b string) bool {
	return a != "" && strings.EqualFold(nameSpacing.Replace(a), nameSpacing.Replace(b))
}

// onlyColumn prefers the name as it was typed to the same name in another case.
func onlyColumn(header []string, name string) (int, error) {
	var exact, alike []int
	for i, cell := range header {
		if cell == name {
			exact = append(exact, i)
		} else if sameName(cell, name) {
			alike = append(alike, i)
		}
	}
	if len(exact) > 0 {
		alike = exact
	}
	if len(alike) > 1 {
		return 0, fmt.Errorf("columns %d and %d are both named %s: give a number and --header", alike[0]+1, alike[1]+1, quote(name))
	}
	return alike[0], nil
}

func noColumnNamed(samples []*sample, name string) error {
	s, err := bestSample(samples)
	if err != nil || len(s.rows) == 0 {
		return fmt.Errorf("no column is named %s", quote(name))
	}
	top := s.rows[s.top()]
	return fmt.Errorf("no column is named %s: line %d has %s", quote(name), top.start.line, quoteCells(top.cells[:top.filled]))
}

// quote keeps a message short when it repeats text from the file.
func quote(text string) string { return oneline.Quote(text, 40) }

func quoteCells(cells []string) string {
	const most = 20
	var quoted []string
	for _, cell := range cells[:min(len(cells), most)] {
		quoted = append(quoted, quote(cell))
	}
	list := "[" + strings.Join(quoted, " ") + "]"
	if len(cells) > most {
		list += fmt.Sprintf(" and %d more", len(cells)-most)
	}
	return list
}
