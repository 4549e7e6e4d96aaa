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
}

func (b *batch) add(item []byte) error {
	b.items = append(b.items, item)
	if len(b.items) < maxBatch {
		return nil
	}
	return b.flush()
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
		line := block
		if i := bytes.IndexByte(block, '\n'); i >= 0 {
			line, block = block[:i], block[i+1:]
		} else {
			block = nil
		}
		if tidy != nil {
			line = tidy(line)
			if len(line) == 0 {
				continue
			}
		}
		if err := b.add(line); err != nil {
			return err
		}
	}
	return b.flush()
}
