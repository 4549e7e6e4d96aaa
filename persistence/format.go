package persistence

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"winnow/internal/vfs"
)

// A snapshot and a log are each a file header followed by frames.
// docs/persistence.md describes them.
const (
	formatVersion   = 1
	snapshotMagic   = "WINNOWSN"
	logMagic        = "WINNOWLG"
	fileHeaderSize  = 36
	frameHeaderSize = 32

	snapshotName = "snapshot.winnow"
	tempSuffix   = ".tmp"
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian

	errChecksum = errors.New("a checksum does not match")
	errCutShort = errors.New("the file is cut short")
	errVersion  = errors.New("it was written by a later version of winnow")
)

func logName(number uint64) string { return fmt.Sprintf("log-%08d.winnow", number) }

// logNumbers returns the numbers of the logs among names, in rising order.
func logNumbers(names []string) (numbers []uint64) {
	for _, name := range names {
		digits := strings.TrimSuffix(strings.TrimPrefix(name, "log-"), ".winnow")
		if n, err := strconv.ParseUint(digits, 10, 63); err == nil && logName(n) == name {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers
}

type fileHeader struct {
	magic string
	// salt goes into each frame's checksum, so that users' bytes cannot pass for a frame.
	salt uint32
	// number is a log's own, and in a snapshot that of the first log after it.
	number uint64
	// mark is a snapshot's position in the log, and for a log the vfs.Dir's Boot.
	mark uint64
}

func newFileHeader(magic string, number, mark uint64) fileHeader {
	return fileHeader{magic: magic, salt: rand.Uint32(), number: number, mark: mark}
}

func (h fileHeader) bytes() []byte {
	b := le.AppendUint32(le.AppendUint32([]byte(h.magic), formatVersion), h.salt)
	b = le.AppendUint64(le.AppendUint64(b, h.number), h.mark)
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func fileHeaderSumMatches(b []byte) bool {
	return le.Uint32(b[32:]) == crc32.Checksum(b[:32], castagnoli)
}

func parseFileHeader(b []byte, magic string) (fileHeader, error) {
	switch {
	case string(b[:8]) != magic:
		return fileHeader{}, errors.New("it does not begin as such a file does")
	case !fileHeaderSumMatches(b):
		return fileHeader{}, errChecksum
	case le.Uint32(b[8:]) != formatVersion:
		return fileHeader{}, fmt.Errorf("%w (format %d; this one reads format %d)", errVersion, le.Uint32(b[8:]), formatVersion)
	}
	return fileHeader{magic: magic, salt: le.Uint32(b[12:]), number: le.Uint64(b[16:]), mark: le.Uint64(b[24:])}, nil
}

// A frame is a payload and two numbers, whose meaning depends on the kind of file.
type frame struct {
	length uint64
	a, b   uint64
	sum    uint32 // of the payload
}

// headerSum ties a frame to its file and to its place there.
func headerSum(header []byte, salt uint32, offset int64) uint32 {
	return crc32.Update(salt^uint32(offset), castagnoli, header[:frameHeaderSize-4])
}

func putFrameHeader(header []byte, a, b uint64, payload []byte, salt uint32, offset int64) {
	le.PutUint64(header, uint64(len(payload)))
	le.PutUint64(header[8:], a)
	le.PutUint64(header[16:], b)
	le.PutUint32(header[24:], crc32.Checksum(payload, castagnoli))
	le.PutUint32(header[28:], headerSum(header, salt, offset))
}

// A damage is a place where a file cannot be read.
type damage struct {
	path   string
	offset int64
	cause  error
}

func (d *damage) Error() string {
	return fmt.Sprintf("%s is damaged at byte %d: %v", d.path, d.offset, d.cause)
}

// A frameReader reads a file's frames in order.
type frameReader struct {
	fileHeader
	path   string
	file   vfs.Reader
	in     *bufio.Reader
	start  int64 // of the frame that next last tried
	offset int64
	buf    []byte
}

// openFrames reports a bad file header as a *damage. If mend is set, it may correct the header first.
func openFrames(dir vfs.Dir, name, magic string, mend func(path string, header []byte)) (*frameReader, error) {
	file, err := dir.Open(name)
	if err != nil {
		return nil, err
	}
	r := &frameReader{path: dir.Path(name), file: file, in: bufio.NewReaderSize(nil, 64<<10)}
	r.seek(0)
	if err := r.readFileHeader(magic, mend); err != nil {
		_ = file.Close()
		return nil, err
	}
	return r, nil
}

func (r *frameReader) readFileHeader(magic string, mend func(path string, header []byte)) (err error) {
	b := make([]byte, fileHeaderSize)
	if err := r.read(b); err != nil {
		return err
	}
	if mend != nil {
		mend(r.path, b)
	}
	r.fileHeader, err = parseFileHeader(b, magic)
	switch {
	case errors.Is(err, errVersion):
		return fmt.Errorf("%s cannot be read: %w", r.path, err)
	case err != nil:
		return r.damaged(err)
	}
	return nil
}

func (r *frameReader) close() { _ = r.file.Close() } // it was only read

func (r *frameReader) seek(offset int64) {
	r.offset = offset
	r.in.Reset(io.NewSectionReader(r.file, offset, r.file.Size()-offset))
}

func (r *frameReader) left() int64 { return r.file.Size() - r.offset }

func (r *frameReader) damaged(cause error) *damage { return &damage{r.path, r.start, cause} }

// read tells a short file, which is damage, from a disk that fails to read, which is not.
func (r *frameReader) read(b []byte) error {
	if int64(len(b)) > r.left() {
		return r.damaged(errCutShort)
	}
	r.offset += int64(len(b))
	if _, err := io.ReadFull(r.in, b); err != nil {
		return fmt.Errorf("read %s: %w", r.path, err)
	}
	return nil
}

// next reads a frame's header. One of the payload methods must follow.
func (r *frameReader) next() (frame, error) {
	r.start = r.offset
	r.buf = slices.Grow(r.buf[:0], frameHeaderSize)
	b := r.buf[:frameHeaderSize]
	if err := r.read(b); err != nil {
		return frame{}, err
	}
	if !r.isFrameHeader(b, r.start) {
		return frame{}, r.damaged(errChecksum)
	}
	f := frame{length: le.Uint64(b), a: le.Uint64(b[8:]), b: le.Uint64(b[16:]), sum: le.Uint32(b[24:])}
	if f.length > uint64(r.left()) {
		return frame{}, r.damaged(errCutShort)
	}
	return f, nil
}

func (r *frameReader) isFrameHeader(b []byte, offset int64) bool {
	return b[6]|b[7] == 0 && le.Uint32(b[28:]) == headerSum(b, r.salt, offset)
}

func (r *frameReader) payloadInto(dst []byte, f frame) error {
	if err := r.read(dst); err != nil {
		return err
	}
	if crc32.Checksum(dst, castagnoli) != f.sum {
		return r.damaged(errChecksum)
	}
	return nil
}

// payload returns bytes that are good until the next frame is read.
func (r *frameReader) payload(f frame) ([]byte, error) {
	r.buf = slices.Grow(r.buf[:0], int(f.length))[:f.length]
	return r.buf, r.payloadInto(r.buf, f)
}

// skipDamage moves to the first sound frame header after the frame that failed, or to the end.
func (r *frameReader) skipDamage() error {
	for r.seek(min(r.start+1, r.file.Size())); r.left() >= frameHeaderSize; r.offset++ {
		b, err := r.in.Peek(frameHeaderSize)
		if err != nil {
			return fmt.Errorf("read %s: %w", r.path, err)
		}
		if r.isFrameHeader(b, r.offset) {
			return nil
		}
		_, _ = r.in.Discard(1) // it is buffered
	}
	r.seek(r.file.Size())
	return nil
}

func asDamage(err error) *damage {
	d, _ := errors.AsType[*damage](err)
	return d
}
