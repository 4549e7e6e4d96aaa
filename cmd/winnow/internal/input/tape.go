package input

import (
	"bytes"
	"io"
	"slices"
)

// A tape records text on its way to the parser, which sees every line end as a line feed. Given
// what the parser has read, the tape gives back the same text with the line ends that it had.
type tape struct {
	r     io.Reader
	err   error // of r, kept until text is used up
	exact bool  // The parser sees the line ends as they are.

	text    []byte
	served  int // how much of text Read has returned
	taken   int // how much of text the parser is done with
	foundCR bool

	// records has the line or row of each item in the batch. They point into text, so the next Read spoils them.
	records [][]byte
	header  []byte // of a table, until it is written
}

func (t *tape) Read(p []byte) (int, error) {
	for t.served == t.settled() {
		if t.err != nil {
			return 0, t.err
		}
		t.fill()
	}
	n := copy(p, t.text[t.served:t.settled()])
	t.served += n
	return n, nil
}

// settled leaves out a last CR, since take must know whether a line feed follows it.
func (t *tape) settled() int {
	if n := len(t.text); n > 0 && t.text[n-1] == '\r' && t.err == nil {
		return n - 1
	}
	return len(t.text)
}

func (t *tape) fill() {
	if done := min(t.taken, t.served); done > 0 {
		t.text = t.text[:copy(t.text, t.text[done:])]
		t.served -= done
		t.taken -= done
	}
	from := len(t.text)
	t.text = slices.Grow(t.text, blockSize)
	n, err := t.r.Read(t.text[from : from+blockSize])
	t.text = t.text[:from+n]
	t.err = err
	t.foundCR = t.foundCR || !t.exact && bytes.IndexByte(t.text[from:], '\r') >= 0
}

// take returns the original of the next text that the parser has read.
func (t *tape) take(parsed []byte) []byte {
	from := t.taken
	if !t.foundCR {
		t.taken += len(parsed)
		return t.text[from:t.taken]
	}
	for line := range bytes.Lines(parsed) {
		t.taken += len(line)
		if t.text[t.taken-1] == '\r' && t.taken < len(t.text) && t.text[t.taken] == '\n' {
			t.taken++
		}
	}
	return t.text[from:t.taken]
}

// keep is take for the line or row of an item.
func (t *tape) keep(parsed []byte) { t.records = append(t.records, t.take(parsed)) }
