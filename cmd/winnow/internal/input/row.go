package input

import (
	"bytes"
	"encoding/binary"
	"errors"
)

// noSeparator makes each row one cell.
const noSeparator = '\n'

var (
	errOpenQuote  = errors.New("a quote is opened and never closed")
	errAfterQuote = errors.New("text follows a closing quote: a quote inside quotes must be doubled")
)

// A row is one record of a CSV file, as in RFC 4180. It allows a quote in the middle of
// a plain cell (5" disk), and refuses a quote that is left open, which would swallow the
// rest of the file. encoding/csv is not used because it allows either both or neither.
// Cells point into the text, and are trimmed unless they were quoted.
type row struct {
	cells [][]byte
	lines int // the number of lines that the row spans
}

// parse reads the row at the start of text, and returns what follows it.
func (r *row) parse(text []byte, separator byte) (rest []byte, err error) {
	r.cells = r.cells[:0]
	r.lines = 1
	for {
		var cell []byte
		if start := skipSpaces(text, separator); len(start) > 0 && start[0] == '"' {
			if cell, text, err = quotedCell(start[1:], separator); err != nil {
				return nil, err
			}
			r.lines += bytes.Count(cell, newline)
		} else {
			cell, text = plainCell(start, separator)
		}
		r.cells = append(r.cells, cell)
		if len(text) == 0 {
			return nil, nil
		}
		if text[0] == '\n' {
			return text[1:], nil
		}
		text = text[1:]
	}
}

func skipSpaces(text []byte, separator byte) []byte {
	for len(text) > 0 && (text[0] == ' ' || text[0] == '\t') && text[0] != separator {
		text = text[1:]
	}
	return text
}

func plainCell(text []byte, separator byte) (cell, rest []byte) {
	end := 0
	for end+8 <= len(text) && !hasEither(binary.LittleEndian.Uint64(text[end:]), separator, '\n') {
		end += 8
	}
	for end < len(text) && text[end] != separator && text[end] != '\n' {
		end++
	}
	return trim(text[:end]), text[end:]
}

// hasEither reports whether one of a word's eight bytes is a or b. The exclusive or makes such a byte
// zero, and only a byte of zero has its top bit turned on by subtracting 1.
func hasEither(word uint64, a, b byte) bool {
	const ones = 0x0101010101010101
	x, y := word^ones*uint64(a), word^ones*uint64(b)
	return ((x-ones)&^x|(y-ones)&^y)&(ones<<7) != 0
}

// quotedCell is given the text after the opening quote.
func quotedCell(text []byte, separator byte) (cell, rest []byte, err error) {
	end := 0
	doubled := false
	for {
		i := bytes.IndexByte(text[end:], '"')
		if i < 0 {
			return nil, nil, errOpenQuote
		}
		end += i
		if end+1 == len(text) || text[end+1] != '"' {
			break
		}
		doubled = true // Two quotes stand for one, and do not end the cell.
		end += 2
	}
	cell = text[:end]
	if doubled {
		cell = bytes.ReplaceAll(cell, []byte(`""`), []byte(`"`))
	}
	after, rest := plainCell(text[end+1:], separator)
	if len(after) > 0 {
		return nil, nil, errAfterQuote
	}
	return cell, rest, nil
}

// filled returns the number of cells up to the last one that is not empty.
func (r *row) filled() int {
	n := len(r.cells)
	for n > 0 && len(r.cells[n-1]) == 0 {
		n--
	}
	return n
}
