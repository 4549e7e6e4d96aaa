package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
)

// maxOpenQuote bounds the text that is held while a quoted cell spans lines.
const maxOpenQuote = 4 << 20

// A column emits one cell of each row of a table.
type column struct {
	format Format
	out    *batch
	note   func(string)

	layout     *layout // nil until enough of the file has been seen
	held       []byte  // the start of the file, or of a row that is not whole yet
	line       int     // the number of the line that is parsed next
	row        row
	emptyCells int // rows with nothing in the column
}

func (c *column) read(r io.Reader) error {
	err := textBlocks(r, func(block []byte) error { return c.takeBlock(block, false) })
	if err == nil {
		err = c.takeBlock(nil, true)
	}
	if c.emptyCells > 0 {
		c.note(fmt.Sprintf("rows with nothing in the column: %d", c.emptyCells))
	}
	return err
}

// takeBlock takes the next lines of the file. It holds them back until there are enough to find the layout.
func (c *column) takeBlock(text []byte, last bool) (err error) {
	if len(c.held) > 0 || c.layout == nil {
		c.held = append(c.held, text...)
		text = c.held
	}
	if c.layout == nil {
		sampled := len(text) >= maxOpenQuote || bytes.Count(text, newline) >= sampleLines
		if !sampled && (!last || len(trim(text)) == 0) {
			return nil
		}
		if text, err = c.start(text); err != nil {
			return err
		}
	}
	text, err = c.rows(text, last)
	c.held = append(c.held[:0], text...)
	return err
}

// start finds the layout, and returns the text from the first row of data on.
func (c *column) start(text []byte) ([]byte, error) {
	l, err := findLayout(text, c.format)
	if err != nil {
		return nil, Fault{err}
	}
	l.noteAssumptions(c.note)
	c.layout = &l
	c.line = l.start.line
	c.out.skip(text[:l.top])
	c.out.takeHeader(text[l.top:l.start.offset])
	return text[l.start.offset:], nil
}

// rows emits the cells of the whole rows in text, and returns the rest.
func (c *column) rows(text []byte, last bool) ([]byte, error) {
	for len(text) > 0 {
		rest, err := c.row.parse(text, c.layout.separator)
		if errors.Is(err, errOpenQuote) && !last && len(text) < maxOpenQuote {
			break
		}
		if err != nil {
			return nil, faultf("line %d: %w", c.line, err)
		}
		if err := c.emitCell(text[:len(text)-len(rest)]); err != nil {
			return nil, err
		}
		text = rest
		c.line += c.row.lines
	}
	return text, c.out.flush()
}

// emitCell is given the text of the row that was parsed last.
func (c *column) emitCell(text []byte) error {
	l, filled := c.layout, c.row.filled()
	switch {
	case filled == 0: // A blank row is skipped.
		c.out.skip(text)
	case filled > l.width:
		return faultf("line %d has %d cells where the table has %d: put quotes around a cell that holds %q",
			c.line, filled, l.width, l.separator)
	case l.index >= filled || len(c.row.cells[l.index]) == 0:
		c.emptyCells++
		return c.out.addEmptyCell(text)
	case filled > 1 && l.isHeader(c.row.cells): // Files that were concatenated repeat their header.
		c.out.skip(text)
	default:
		return c.out.add(c.row.cells[l.index], text)
	}
	return nil
}

func (l *layout) isHeader(cells [][]byte) bool {
	return slices.EqualFunc(l.header, cells, func(name string, cell []byte) bool { return name == string(cell) })
}
