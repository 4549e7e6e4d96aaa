// Package input reads items from files as people really save them, in constant memory.
//
//	file or pipe ─▶ gunzip ─▶ Lines                                     every byte counts
//	                       └▶ decode ─▶ line ends ─▶ Items  ─▶ lines    trimmed, blank ones dropped
//	                                                        └▶ column   separator and header found
//
// Items are handed over a block at a time, as they arrive, and are not copied.
// A Sieve reads in the same way, and writes some of the lines or rows out again.
package input

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/klauspost/compress/gzip"

	"winnow/cmd/winnow/internal/progress"
)

// Standard is the path that stands for standard input.
const Standard = "-"

// Files are what a command reads: the paths in order, or Stdin if there are none.
type Files struct {
	Paths []string
	Stdin io.Reader
}

// Size returns the bytes in all the files, or 0 if that cannot be known. It
// fails if one is missing, so that no work starts that could not finish.
func (f Files) Size() (total int64, err error) {
	known := true
	for _, path := range f.Paths {
		if path == Standard {
			known = false
			continue
		}
		info, err := os.Stat(path)
		if err != nil {
			return 0, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
		}
		if info.IsDir() {
			return 0, fmt.Errorf("%s is a directory", path)
		}
		total += info.Size()
		known = known && info.Mode().IsRegular()
	}
	if !known {
		return 0, nil
	}
	return total, nil
}

// ReadsTerminal reports whether reading the files would wait for someone to type.
func (f Files) ReadsTerminal() bool {
	stdin, isFile := f.Stdin.(*os.File)
	readsStdin := len(f.Paths) == 0 || slices.Contains(f.Paths, Standard)
	return readsStdin && isFile && progress.IsTerminal(stdin)
}

// Each calls read with each file's name and uncompressed content.
func (f Files) Each(bar progress.Bar, read func(name string, r io.Reader) error) error {
	paths := f.Paths
	if len(paths) == 0 {
		paths = []string{Standard}
	}
	for _, path := range paths {
		if err := f.readFile(path, bar, read); err != nil {
			return err
		}
	}
	return nil
}

func (f Files) readFile(path string, bar progress.Bar, read func(string, io.Reader) error) error {
	name := "standard input"
	r := f.Stdin
	if path != Standard {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		name = path
		r = file
	}
	r, err := uncompressed(io.TeeReader(&stickyReader{r: r}, bar))
	if err == nil {
		err = read(name, r)
	}
	if errors.As(err, new(Fault)) {
		return fmt.Errorf("%s: %w", name, err)
	}
	return err
}

// A stickyReader repeats its first error for ever. Looking ahead for a magic number
// uses an error up, and a terminal would then wait for Ctrl-D to be pressed again.
type stickyReader struct {
	r   io.Reader
	err error
}

func (s *stickyReader) Read(p []byte) (n int, _ error) {
	if s.err == nil {
		n, s.err = s.r.Read(p)
	}
	return n, s.err
}

// A Fault is something wrong with the input, and not with what was done with it.
type Fault struct{ error }

func (f Fault) Unwrap() error { return f.error }

func faultf(format string, args ...any) error { return Fault{fmt.Errorf(format, args...)} }

// unreadableFormats are the starts of files that would otherwise be read as nonsense.
var unreadableFormats = []struct{ magic, advice string }{
	{"PK\x03\x04", "is a zip archive or a spreadsheet: unpack it, or save it as CSV"},
	{"\xd0\xcf\x11\xe0", "is an Office file: save it as CSV"},
	{"\x28\xb5\x2f\xfd", "is compressed with zstd: pipe it through zstd -dc"},
	{"\xfd7zXZ\x00", "is compressed with xz: pipe it through xz -dc"},
	{"BZh91AY&SY", "is compressed with bzip2: pipe it through bzip2 -dc"},
}

func uncompressed(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReaderSize(r, 32<<10)
	if startsWith(buffered, "\x1f\x8b\x08") {
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, faultf("damaged gzip data: %w", err)
		}
		return gzipReader{unzipped}, nil
	}
	for _, p := range unreadableFormats {
		if startsWith(buffered, p.magic) {
			return nil, faultf("it %s", p.advice)
		}
	}
	return buffered, nil
}

// startsWith waits for no more input than it needs: a pipe may be slow.
func startsWith(r *bufio.Reader, prefix string) bool {
	for n := 1; n <= len(prefix); n++ {
		if head, _ := r.Peek(n); !bytes.Equal(head, []byte(prefix[:n])) {
			return false
		}
	}
	return true
}

type gzipReader struct{ io.Reader }

func (g gzipReader) Read(p []byte) (int, error) {
	n, err := g.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // io.EOF is never wrapped
		err = fmt.Errorf("damaged or cut gzip data: %w", err)
	}
	return n, err
}
