package input

import (
	"errors"
	"io"
	"path/filepath"
	"strings"

	"golang.org/x/text/encoding"
)

// A Format says where in a file its items are. The zero Format takes each line of text.
type Format struct {
	Column    string            // a name, or a number from 1
	Header    bool              // a numbered column has a name above it
	Separator byte              // 0 to find it
	Encoding  encoding.Encoding // nil for UTF-8, UTF-16 or UTF-32
	Exact     bool              // lines are bytes, and nothing is tidied
}

// Check refuses options that contradict each other.
func (f Format) Check() error {
	switch {
	case f.Exact && (f.Column != "" || f.Encoding != nil):
		return errors.New("--exact takes whole lines as they are, so it cannot go with --column or --encoding")
	case f.Column == "" && (f.Header || f.Separator != 0):
		return errors.New("--header and --separator need --column")
	}
	return nil
}

// ParseSeparator reads the character between cells.
func ParseSeparator(text string) (byte, error) {
	switch {
	case text == `\t` || strings.EqualFold(text, "tab"):
		return '\t', nil
	case len(text) != 1 || text[0] > '~' || strings.ContainsAny(text, "\"\r\n\x00"):
		return 0, errors.New("must be one character other than a quote, or the word tab")
	}
	return text[0], nil
}

// Items emits the items of the file with that name. It tells note what it has assumed or left out.
func (f Format) Items(name string, r io.Reader, emit Emit, note func(string)) error {
	if f.Exact {
		return Lines(r, emit)
	}
	text, _ := decoded(r, f.Encoding)
	return f.readText(name, text, &batch{emit: emit}, note)
}

// readText adds the items of UTF-8 text to out.
func (f Format) readText(name string, text io.Reader, out *batch, note func(string)) error {
	switch {
	case f.Column != "":
		c := column{format: f, out: out, note: note, line: 1}
		return c.read(text)
	case namedLikeTable(name):
		return faultf("it is named like a table: choose a --column, or take whole lines with --exact")
	}
	return textBlocks(text, func(block []byte) error { return out.addLines(block, trim) })
}

func namedLikeTable(name string) bool {
	extension := filepath.Ext(strings.TrimSuffix(strings.ToLower(name), ".gz"))
	return extension == ".csv" || extension == ".tsv"
}
