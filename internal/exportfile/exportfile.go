// Package exportfile is the format of winnow export: one value of any type and size.
//
//	file    | "WINNOWEX" | version 4 | a Zstandard stream |
//	stream  | length 4 | chunk | length 4 | chunk | … | 0 4 |
//
// Numbers are little-endian. The chunks are those of SCANDUMP, which package dump describes, and
// each has a checksum of its own. Every later version will keep the magic and the version where they are.
package exportfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"

	"winnow/internal/dump"
	"winnow/internal/resp"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	// Magic starts every exported file, of any version.
	Magic   = "WINNOWEX"
	version = 1

	// window is how far back the compression looks. Tables are random, so more would gain nothing.
	window = 1 << 20
)

// The causes for which a file is refused.
var (
	ErrNotExported = errors.New("not a file from winnow export")
	ErrVersion     = errors.New("the exported file has an unknown format")
	ErrDamaged     = errors.New("the exported file is damaged")

	// ErrIncomplete is for a file whose chunks are sound, but do not make a whole value.
	ErrIncomplete = fmt.Errorf("%w: a part of its value is missing", ErrDamaged)
	errCut        = fmt.Errorf("%w: it is cut short", ErrDamaged)
)

var le = binary.LittleEndian

// A Writer writes one value's chunks to a file.
type Writer struct{ stream *zstd.Encoder }

// NewWriter starts a file.
func NewWriter(w io.Writer) (*Writer, error) {
	if _, err := w.Write(le.AppendUint32([]byte(Magic), version)); err != nil {
		return nil, err
	}
	// The gain is in coding the bytes by their frequency, which by default is tried only where strings repeat.
	stream, err := zstd.NewWriter(w, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithAllLitEntropyCompression(true), zstd.WithWindowSize(window))
	return &Writer{stream}, err
}

// Add checks the next chunk, and writes it.
func (w *Writer) Add(chunk []byte) error {
	if err := dump.Verify(chunk); err != nil {
		return err
	}
	if _, err := w.stream.Write(le.AppendUint32(nil, uint32(len(chunk)))); err != nil {
		return err
	}
	_, err := w.stream.Write(chunk)
	return err
}

// Finish ends the file. Without it, no reader takes the file.
func (w *Writer) Finish() error {
	if _, err := w.stream.Write(le.AppendUint32(nil, 0)); err != nil {
		return err
	}
	return w.stream.Close()
}

// Read gives take each chunk of a file, which is good until take returns. It returns
// nil only if the whole file was sound. For a file of another kind, it returns ErrNotExported.
func Read(r io.Reader, take func(chunk []byte) error) error {
	if err := readHeader(r); err != nil {
		return err
	}
	source := &source{Reader: r}
	stream, err := zstd.NewReader(source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8*window))
	if err != nil {
		return err
	}
	defer stream.Close()
	var chunk bytes.Buffer
	for first := true; ; first = false {
		err := readChunk(stream, &chunk)
		switch {
		case err != nil:
			return source.explain(err)
		case chunk.Len() == 0 && first:
			return ErrIncomplete
		case chunk.Len() == 0:
			return source.explain(requireEnd(stream))
		}
		if err := take(chunk.Bytes()); err != nil {
			return err
		}
	}
}

func readHeader(r io.Reader) error {
	header := make([]byte, len(Magic)+4)
	n, err := io.ReadFull(r, header)
	switch {
	case err != nil && !isEnd(err):
		return err
	case n == 0 || !bytes.HasPrefix([]byte(Magic), header[:min(n, len(Magic))]):
		return ErrNotExported
	case err != nil:
		return errCut
	}
	if v := le.Uint32(header[len(Magic):]); v != version {
		return fmt.Errorf("%w: its version is %d and this release knows only %d, so a later winnow made it, or it is damaged", ErrVersion, v, version)
	}
	return nil
}

// readChunk leaves chunk empty at the end of the chunks.
func readChunk(stream io.Reader, chunk *bytes.Buffer) error {
	var head [4]byte
	if _, err := io.ReadFull(stream, head[:]); err != nil {
		return err
	}
	length := int64(le.Uint32(head[:]))
	if length > resp.MaxArgument {
		return errors.New("a chunk is too long")
	}
	chunk.Reset()
	if _, err := io.CopyN(chunk, stream, length); err != nil || length == 0 {
		return err
	}
	return dump.Verify(chunk.Bytes())
}

// requireEnd also has the stream's own checksum compared.
func requireEnd(stream io.Reader) error {
	n, err := io.CopyN(io.Discard, stream, 1)
	switch {
	case n > 0:
		return errors.New("bytes follow its end")
	case errors.Is(err, io.EOF):
		return nil
	}
	return err
}

func isEnd(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// A source remembers a failure to read, which is no damage to the file.
type source struct {
	io.Reader
	failure error
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	if err != nil && !isEnd(err) {
		s.failure = err
	}
	return n, err
}

func (s *source) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case s.failure != nil:
		return s.failure
	case isEnd(err):
		return errCut
	case errors.Is(err, dump.ErrVersion):
		return fmt.Errorf("%w: %w", ErrVersion, err)
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// ReadValue returns the value that a file holds, if it is of one of these types, such
// as those of commands.Types. When it fails, it leaves nothing taken from pool.
func ReadValue(r io.Reader, types []*value.Type, pool *slab.Pool) (value.Value, error) {
	var draft *dump.Draft
	edit := value.Edit{Pool: pool}
	err := Read(r, func(chunk []byte) (err error) {
		if draft == nil {
			draft, err = dump.Any(types).Begin(0, chunk, pool)
			return err
		}
		edit.Log = edit.Log[:0]
		return draft.Load(0, chunk, &edit)
	})
	if err == nil && draft.Finished() == nil {
		err = ErrIncomplete
	}
	if err == nil {
		return draft.Finished(), nil
	}
	if draft != nil {
		value.Free(draft, pool)
	}
	return nil, err
}
