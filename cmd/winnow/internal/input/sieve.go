package input

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
)

// An Ask sets found[i] for items[i].
type Ask func(items [][]byte, found []bool) error

// A Sieve writes the lines or rows whose items are found, or with Absent the others. It finds the
// items as Format.Items does, but writes what was around them as it came: spaces, quotes, line ends and encoding.
//
// A table's header comes first, and again only for a file whose header differs. A row with nothing
// in the column counts as absent. Blank lines, and a title above a table, are never written.
// Files of several encodings all come out in that of the first one that is written.
type Sieve struct {
	Format Format
	Ask    Ask
	Absent bool
	Out    io.Writer

	started  bool    // something has been written
	charset  charset // of the output, once it has started
	header   []byte  // that was written last
	found    []bool
	selected []byte
}

// Read sifts the file with that name. It writes after each batch, so that a slow stream is not held back.
func (s *Sieve) Read(name string, r io.Reader, note func(string)) error {
	text, charset := s.decode(r)
	t := &tape{r: text, exact: s.Format.Exact}
	out := &batch{tape: t, emit: func(items [][]byte) error { return s.sift(items, t, charset) }}
	var err error
	if s.Format.Exact {
		err = blocks(t, func(block []byte) error { return out.addLines(block, nil) })
	} else {
		err = s.Format.readText(name, t, out, note)
	}
	if err != nil {
		return err
	}
	return s.sift(nil, t, charset) // A table without rows still has its header.
}

func (s *Sieve) decode(r io.Reader) (io.Reader, charset) {
	if s.Format.Exact {
		return r, charset{}
	}
	text, found := decoded(r, s.Format.Encoding)
	if found.encoding == nil && s.Format.Column == "" {
		// UTF-8 needs no mark, so it stays with the first line and is not moved to another.
		return io.MultiReader(strings.NewReader(found.mark), text), charset{}
	}
	return text, found
}

func (s *Sieve) sift(items [][]byte, t *tape, from charset) error {
	s.selected = s.selected[:0]
	if len(t.header) > 0 && !bytes.Equal(trim(t.header), trim(s.header)) {
		s.appendRecord(t.header, t)
		s.header = t.header
	}
	t.header = nil
	if len(items) > 0 {
		s.found = slices.Grow(s.found[:0], len(items))[:len(items)]
		if err := s.Ask(items, s.found); err != nil {
			return err
		}
	}
	for i, record := range t.records {
		found := s.found[i] && (len(items[i]) > 0 || s.Format.Exact)
		if found != s.Absent {
			s.appendRecord(record, t)
		}
	}
	t.records = t.records[:0]
	return s.write(from)
}

// appendRecord ends a file's last line if that has no end, so that another file's lines can follow.
func (s *Sieve) appendRecord(record []byte, t *tape) {
	s.selected = append(s.selected, record...)
	switch last := record[len(record)-1]; {
	case last == '\n' || last == '\r' && t.foundCR:
	case t.foundCR:
		s.selected = append(s.selected, '\r', '\n')
	default:
		s.selected = append(s.selected, '\n')
	}
}

func (s *Sieve) write(from charset) (err error) {
	text := s.selected
	if len(text) == 0 {
		return nil
	}
	if !s.started {
		s.charset = from
	}
	if s.charset.encoding != nil {
		text, err = s.charset.encoding.NewEncoder().Bytes(text)
		if err != nil {
			return Fault{fmt.Errorf("it has a character that the output's encoding lacks: %w", err)}
		}
	}
	if !s.started {
		text = append([]byte(s.charset.mark), text...)
		s.started = true
	}
	_, err = s.Out.Write(text)
	return err
}
