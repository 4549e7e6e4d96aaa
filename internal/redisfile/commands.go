package redisfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"winnow/internal/rdb"
	"winnow/internal/resp"
)

const (
	// batchSize is how many bytes of input end a batch, unless a transaction is open.
	batchSize = 64 << 10
	// maxHeld bounds one command or transaction. Redis takes at most 1 GiB from a client, unless it is told otherwise.
	maxHeld = 2<<30 - 1
	// argumentOverhead is the memory that an argument takes besides its bytes.
	argumentOverhead = 32
	// maxIdle is the most memory that one batch leaves to the next.
	maxIdle = 4 << 20
)

var errTooLarge = errors.New("a command or a transaction is larger than 2 GiB")

// A Batch is consecutive commands, among which no transaction is cut. MULTI and EXEC are left out.
type Batch struct {
	// Commands are good until the next batch is read. Each has at least a name.
	Commands [][][]byte
	// Size is how many bytes of input they took.
	Size int64
}

// A CommandReader reads the commands of a log, or those that a primary sends.
//
// A client's commands are parsed in place by resp.Parser, within winnow's limits.
// These were within Redis's, which are wider, and may have comments between them.
type CommandReader struct {
	in           *bufio.Reader
	size, offset int64
	err          error // that ended the last batch, and is the answer from now on

	// These hold the batch: its arguments end to end, where each of them ends, and how many each command has.
	data   []byte
	ends   []int
	counts []int

	args     [][]byte
	commands [][][]byte
}

// NewCommandReader returns a reader of in, which holds size more bytes, or rdb.UnknownSize.
func NewCommandReader(in *bufio.Reader, size int64) *CommandReader {
	return &CommandReader{in: in, size: size}
}

// Next waits for a whole command or transaction, and returns it with those that have
// arrived behind it. At the end of the input its error is io.EOF, or io.ErrUnexpectedEOF
// if that comes within a command or a transaction. No error comes with commands.
func (r *CommandReader) Next() (Batch, error) {
	r.reset()
	start := r.offset
	whole, wholeEnd := 0, start
	for inMulti := false; r.err == nil; {
		inMulti, r.err = r.readCommand(inMulti)
		if r.err != nil || inMulti {
			continue
		}
		whole, wholeEnd = len(r.counts), r.offset
		if r.offset-start >= batchSize || r.in.Buffered() == 0 {
			break
		}
	}
	if errors.Is(r.err, io.EOF) && r.offset > wholeEnd {
		r.err = io.ErrUnexpectedEOF
	}
	if wholeEnd == start {
		return Batch{}, r.err
	}
	return Batch{Commands: r.firstCommands(whole), Size: wholeEnd - start}, nil
}

func (r *CommandReader) held() int64 { return int64(len(r.data)) + argumentOverhead*int64(len(r.ends)) }

func (r *CommandReader) reset() {
	if r.held() > maxIdle {
		*r = CommandReader{in: r.in, size: r.size, offset: r.offset, err: r.err}
	}
	r.data, r.ends, r.counts = r.data[:0], r.ends[:0], r.counts[:0]
}

func (r *CommandReader) firstCommands(n int) [][][]byte {
	r.args, r.commands = r.args[:0], r.commands[:0]
	start := 0
	for _, end := range r.ends {
		r.args = append(r.args, r.data[start:end:end])
		start = end
	}
	rest := r.args
	for _, count := range r.counts[:n] {
		r.commands = append(r.commands, rest[:count:count])
		rest = rest[count:]
	}
	return r.commands
}

// readCommand reads a command or a comment, and returns whether a transaction is open after it.
func (r *CommandReader) readCommand(inMulti bool) (bool, error) {
	first, err := r.in.Peek(1)
	if err != nil {
		return inMulti, err
	}
	if first[0] == '#' {
		_, err = r.readLine()
		return inMulti, err
	}
	count, err := r.readLength('*')
	if err != nil {
		return inMulti, err
	}
	if count == 0 {
		return inMulti, damaged("a command has no name")
	}
	start := len(r.data)
	for range count {
		if err := r.readArgument(); err != nil {
			return inMulti, err
		}
	}
	opens := count == 1 && bytes.EqualFold(r.data[start:], []byte("MULTI"))
	closes := count == 1 && bytes.EqualFold(r.data[start:], []byte("EXEC"))
	switch {
	case opens && inMulti, closes && !inMulti:
		return inMulti, damaged("MULTI and EXEC do not pair up")
	case opens, closes:
		r.data, r.ends = r.data[:start], r.ends[:len(r.ends)-1]
		return opens, nil
	}
	r.counts = append(r.counts, int(count))
	return inMulti, nil
}

func (r *CommandReader) readArgument() error {
	length, err := r.readLength('$')
	switch {
	case err != nil:
		return err
	case length > maxHeld-r.held()-argumentOverhead:
		return errTooLarge
	case length > r.size-r.offset:
		return io.ErrUnexpectedEOF
	}
	start := len(r.data)
	end := start + int(length)
	r.data = slices.Grow(r.data, int(length)+2)[:end+2]
	n, err := io.ReadFull(r.in, r.data[start:])
	r.offset += int64(n)
	if err != nil {
		return err
	}
	if string(r.data[end:]) != "\r\n" {
		return damaged("an argument is not as long as it says")
	}
	r.data = r.data[:end]
	r.ends = append(r.ends, end)
	return nil
}

// readLength reads a line of a marker and a number.
func (r *CommandReader) readLength(marker byte) (int64, error) {
	line, err := r.readLine()
	if len(line) > 0 && line[0] != marker {
		return 0, damaged(fmt.Sprintf("a line starts with %q where %q belongs", line[0], marker))
	}
	if err != nil {
		return 0, err
	}
	n, ok := resp.ParseInt(bytes.TrimSuffix(line[1:], []byte("\r\n")))
	if !ok || n < 0 {
		return 0, damaged("a length is no number")
	}
	return n, nil
}

func (r *CommandReader) readLine() ([]byte, error) {
	line, err := r.in.ReadSlice('\n')
	r.offset += int64(len(line))
	if errors.Is(err, bufio.ErrBufferFull) {
		err = damaged("a line does not end")
	}
	return line, err
}

func damaged(reason string) error { return fmt.Errorf("%w: %s", rdb.ErrDamaged, reason) }
