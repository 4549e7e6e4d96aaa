package redisfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
)

// readBuffer is how much of a file is read at a time.
const readBuffer = 256 << 10

// A Target takes the parts of a Source, in order.
type Target interface {
	// LoadSnapshot consumes a snapshot from in, which holds size more bytes, and returns how long it was.
	LoadSnapshot(in *bufio.Reader, size int64) (int64, error)
	// BeginCommands tells that a file's commands follow. They are for database 0 until they select another.
	BeginCommands()
	// Apply repeats commands.
	Apply(commands [][][]byte) error
}

// Read gives all of a source to t, and changes no file. Like Redis, it forgives a command
// or a transaction that is cut short at the very end of a log, and returns how many bytes that was.
func (s Source) Read(t Target) (torn int64, _ error) {
	parts, err := s.Parts()
	if err != nil {
		return 0, err
	}
	for i, path := range parts {
		torn, err = s.readFile(path, t)
		if err == nil && torn > 0 && i < len(parts)-1 {
			err = damaged("it ends within a command, and is not the log's last file")
		}
		if errors.Is(err, io.ErrUnexpectedEOF) {
			err = fmt.Errorf("the file is cut short or damaged: %w", err)
		}
		if err != nil {
			return 0, fmt.Errorf("%s: %w", path, err)
		}
	}
	return torn, nil
}

func (s Source) readFile(path string, t Target) (torn int64, _ error) {
	info, err := os.Stat(path) // before opening it, which would wait for ever on a pipe
	if err != nil {
		return 0, errors.Unwrap(err) // the caller names the path
	}
	if !info.Mode().IsRegular() {
		return 0, errors.New("it is not a regular file")
	}
	file, err := os.Open(path)
	if err != nil {
		return 0, errors.Unwrap(err)
	}
	defer file.Close()
	return s.readPart(bufio.NewReaderSize(file, readBuffer), info.Size(), t)
}

func (s Source) readPart(in *bufio.Reader, size int64, t Target) (torn int64, err error) {
	var offset int64
	if !s.IsLog || StartsWithSnapshot(in) {
		offset, err = t.LoadSnapshot(in, size)
	}
	if err != nil || !s.IsLog {
		return 0, err
	}
	t.BeginCommands()
	for commands := NewCommandReader(in, size-offset); ; {
		batch, err := commands.Next()
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return size - offset, nil
		case err != nil:
			return 0, fmt.Errorf("after byte %d: %w", offset, err)
		}
		if err := t.Apply(batch.Commands); err != nil {
			return 0, fmt.Errorf("between bytes %d and %d: %w", offset, offset+batch.Size, err)
		}
		offset += batch.Size
	}
}
