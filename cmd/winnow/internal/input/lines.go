package input

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

const (
	blockSize = 128 << 10
	// maxLine is the longest argument that the server takes.
	maxLine = 64 << 20
	// maxBatch keeps the server's lock short, and a batch within the processor's cache.
	maxBatch = 4096
)

var newline = []byte{'\n'}

// An Emit takes a batch of items, which are valid only until it returns.
type Emit func(items [][]byte) error

// Lines emits every line of r exactly as it is, without its line feed.
func Lines(r io.Reader, emit Emit) error {
	out := batch{emit: emit}
	return blocks(r, func(block []byte) error { return out.addLines(block, nil) })
}

// blocks calls use with runs of whole lines, as soon as they arrive. Only the
// last line of the input can lack its line feed.
func blocks(r io.Reader, use func(block []byte) error) error {
	scanner := bufio.NewScanner(r)
	scanner.Buffer(make([]byte, blockSize), maxLine+1)
	scanner.Split(wholeLines())
	for scanner.Scan() {
		block := scanner.Bytes()
		if scanner.Err() != nil && !bytes.HasSuffix(block, newline) {
			break // a failed read cut this line short
		}
		if err := use(block); err != nil {
			return err
		}
	}
	switch err := scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return faultf("a line is longer than 64 MiB")
	case err != nil:
		return Fault{err}
	}
	return nil
}

// wholeLines returns a split function whose tokens are all the complete lines that have arrived.
func wholeLines() bufio.SplitFunc {
	searched := 0 // Remembering this means that a long line which arrives slowly is searched only once.
	return func(data []byte, atEOF bool) (int, []byte, error) {
		end := len(data)
		if i := bytes.LastIndexByte(data[searched:], '\n'); i >= 0 {
			end = searched + i + 1
		} else if !atEOF || end == 0 {
			searched = end
			return 0, nil, nil
		}
		searched = 0
		return end, data[:end], nil
	}
}

type batch struct {
	items [][]byte
	emit  Emit
	// tape is set for a Sieve. Then all of the text must pass, in order, through add, skip and takeHeader.
	tape *tape
}

// add takes an item, and the line or row that holds it.
func (b *batch) add(item, text []byte) error {
	b.items = append(b.items, item)
	if b.tape != nil {
		b.tape.keep(text)
	}
	if len(b.items) < maxBatch {
		return nil
	}
	return b.flush()
}

// skip takes text that holds no item.
func (b *batch) skip(text []byte) {
	if b.tape != nil {
		b.tape.take(text)
	}
}

// addEmptyCell takes a row that has nothing in the column. Only a Sieve has a use for it.
func (b *batch) addEmptyCell(text []byte) error {
	if b.tape == nil {
		return nil
	}
	return b.add(nil, text)
}

// takeHeader takes the row that names a table's columns.
func (b *batch) takeHeader(text []byte) {
	if b.tape != nil {
		b.tape.header = bytes.Clone(b.tape.take(text))
	}
}

func (b *batch) flush() error {
	if len(b.items) == 0 {
		return nil
	}
	items := b.items
	b.items = items[:0]
	return b.emit(items)
}

// addLines emits the lines of block. With tidy, it drops those that come out empty.
func (b *batch) addLines(block []byte, tidy func([]byte) []byte) error {
	for len(block) > 0 {
		item, line := block, block
		if i := bytes.IndexByte(block, '\n'); i >= 0 {
			item, line = block[:i], block[:i+1]
		}
		block = block[len(line):]
		if tidy != nil {
			item = tidy(item)
			if len(item) == 0 {
				b.skip(line)
				continue
			}
		}
		if err := b.add(item, line); err != nil {
			return err
		}
	}
	return b.flush()
}
