package packfile

import (
	"bufio"
	"fmt"
	"io"
	"os"
)

// A File is a packed file that has been checked.
type File struct {
	*Layout
	Bytes []byte
	// Release gives up Bytes. It is called once.
	Release func() error
}

// Open maps a file, or reads it where that cannot be done, as from a pipe.
func Open(path string) (File, error) {
	handle, err := os.Open(path)
	if err != nil {
		return File{}, err
	}
	defer handle.Close()
	var f File
	f.Bytes, f.Release, err = mapFile(handle)
	if err != nil {
		f.Release = func() error { return nil }
		f.Bytes, err = readFile(handle)
	}
	if err != nil {
		return File{}, err
	}
	f.Layout, err = Parse(f.Bytes)
	if err != nil {
		_ = f.Release() // The refusal says more.
		return File{}, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// readFile reads only the start of a file of another kind, which may have no end.
func readFile(r io.Reader) ([]byte, error) {
	buffered := bufio.NewReader(r)
	start, err := buffered.Peek(len(Magic))
	switch {
	case err != nil && err != io.EOF:
		return nil, err
	case string(start) != Magic:
		return start, nil
	}
	return io.ReadAll(buffered)
}
