package datafile

import (
	"bufio"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"winnow/internal/vfs"
)

// Damage is a place where a file does not hold what it should. A disk that
// fails to read, or a later format, is an error but not Damage.
type Damage struct {
	Path   string
	Offset int64
	Cause  error
}

func (d *Damage) Error() string {
	return fmt.Sprintf("%s is damaged at byte %d: %v", d.Path, d.Offset, d.Cause)
}

// AsDamage returns the Damage in err, or nil.
func AsDamage(err error) *Damage {
	d, _ := errors.AsType[*Damage](err)
	return d
}

// A Reader reads a file's frames in order.
type Reader struct {
	Header
	Path   string
	Start  int64 // of the frame that Next last tried
	Offset int64 // of the next byte to be read

	file vfs.Reader
	in   *bufio.Reader
	buf  []byte
}

// A Mender may correct a file's encoded header before it is parsed.
type Mender func(path string, header []byte)

// Open reads a file's header, and reports a bad one as Damage. mend may be nil.
func Open(dir vfs.Dir, name, magic string, mend Mender) (*Reader, error) {
	file, err := dir.Open(name)
	if err != nil {
		return nil, err
	}
	r := &Reader{Path: dir.Path(name), file: file, in: bufio.NewReaderSize(nil, 64<<10)}
	r.MoveTo(0)
	if err := r.readHeader(magic, mend); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Reader) readHeader(magic string, mend Mender) (err error) {
	b := make([]byte, HeaderSize)
	if err := r.read(b); err != nil {
		return err
	}
	if mend != nil {
		mend(r.Path, b)
	}
	r.Header, err = parseHeader(b, magic)
	switch {
	case errors.Is(err, ErrVersion):
		return fmt.Errorf("%s cannot be read: %w", r.Path, err)
	case err != nil:
		return r.Damaged(err)
	}
	return nil
}

// Close cannot fail, since the file was only read.
func (r *Reader) Close() { _ = r.file.Close() }

// MoveTo makes offset the next byte to be read.
func (r *Reader) MoveTo(offset int64) {
	r.Offset = offset
	r.in.Reset(io.NewSectionReader(r.file, offset, r.file.Size()-offset))
}

// Whole returns the file from its first byte, to be copied.
func (r *Reader) Whole() *io.SectionReader { return io.NewSectionReader(r.file, 0, r.file.Size()) }

// Left returns the number of unread bytes.
func (r *Reader) Left() int64 { return r.file.Size() - r.Offset }

// Damaged blames the frame that Next last tried.
func (r *Reader) Damaged(cause error) *Damage { return &Damage{r.Path, r.Start, cause} }

// read fills b. A file that is too short is Damage, but a failing disk is not.
func (r *Reader) read(b []byte) error {
	if int64(len(b)) > r.Left() {
		return r.Damaged(ErrCutShort)
	}
	r.Offset += int64(len(b))
	if _, err := io.ReadFull(r.in, b); err != nil {
		return fmt.Errorf("read %s: %w", r.Path, err)
	}
	return nil
}

// Next reads a frame's header. Payload or PayloadInto must follow.
func (r *Reader) Next() (Frame, error) {
	r.Start = r.Offset
	r.buf = slices.Grow(r.buf[:0], FrameHeaderSize)
	b := r.buf[:FrameHeaderSize]
	if err := r.read(b); err != nil {
		return Frame{}, err
	}
	if !r.isFrameHeader(b, r.Start) {
		return Frame{}, r.Damaged(ErrChecksum)
	}
	f := Frame{Length: le.Uint64(b), Label: Label{le.Uint64(b[8:]), le.Uint64(b[16:])}, payloadSum: le.Uint32(b[24:])}
	if f.Length > uint64(r.Left()) {
		return Frame{}, r.Damaged(ErrCutShort)
	}
	return f, nil
}

// isFrameHeader first looks at the top bytes of the length, which rules out most places without a checksum.
func (r *Reader) isFrameHeader(b []byte, offset int64) bool {
	return b[6]|b[7] == 0 && le.Uint32(b[28:]) == frameHeaderSum(b, r.Salt, offset)
}

// PayloadInto reads the payload of f into dst, which must be of its length.
func (r *Reader) PayloadInto(dst []byte, f Frame) error {
	if err := r.read(dst); err != nil {
		return err
	}
	if crc32.Checksum(dst, castagnoli) != f.payloadSum {
		return r.Damaged(ErrChecksum)
	}
	return nil
}

// Payload returns bytes that are good until the next frame is read. With an error it returns nil.
func (r *Reader) Payload(f Frame) ([]byte, error) {
	r.buf = slices.Grow(r.buf[:0], int(f.Length))[:f.Length]
	if err := r.PayloadInto(r.buf, f); err != nil {
		return nil, err
	}
	return r.buf, nil
}

// SkipDamage moves to the first sound frame header after the frame that failed, or to the end.
func (r *Reader) SkipDamage() error {
	r.MoveTo(min(r.Start+1, r.file.Size()))
	for ; r.Left() >= FrameHeaderSize; r.Offset++ {
		b, err := r.in.Peek(FrameHeaderSize)
		if err != nil {
			return fmt.Errorf("read %s: %w", r.Path, err)
		}
		if r.isFrameHeader(b, r.Offset) {
			return nil
		}
		_, _ = r.in.Discard(1) // it is buffered
	}
	r.MoveTo(r.file.Size())
	return nil
}

// Scan visits every sound frame header from here to the end, stepping over
// damage. The payload is nil where it is damaged.
func (r *Reader) Scan(visit func(f Frame, payload []byte)) error {
	for r.Left() > 0 {
		f, err := r.Next()
		if err == nil {
			var payload []byte
			payload, err = r.Payload(f)
			visit(f, payload)
		}
		if AsDamage(err) != nil {
			err = r.SkipDamage()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
