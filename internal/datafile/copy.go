package datafile

import (
	"errors"
	"hash/crc32"
	"io"

	"winnow/internal/vfs"
)

// A LoneCopy reads a snapshot as a lone server would have written it. A member's thus
// loses its first frame, which holds the group's users. It keeps no frame in memory.
type LoneCopy struct {
	file    *Reader
	pending []byte // a header that has yet to be given out
	payload int64  // the bytes of the frame that follow it
	offset  int64  // in the copy, of the next frame
	header  [FrameHeaderSize]byte
}

// OpenLoneCopy opens the snapshot in dir, and returns the size of the copy too.
func OpenLoneCopy(dir vfs.Dir) (*LoneCopy, int64, error) {
	file, err := Open(dir, SnapshotName, SnapshotMagic, nil)
	if err != nil {
		return nil, 0, err
	}
	first, err := file.Next()
	if err != nil {
		file.Close()
		return nil, 0, err
	}
	if (SnapshotFrame{first}).kind() == GroupFrame {
		file.MoveTo(file.Offset + int64(first.Length))
	} else {
		file.MoveTo(file.Start)
	}
	header := file.Header
	header.Version = LoneVersion
	return &LoneCopy{file: file, pending: header.Bytes(), offset: HeaderSize}, HeaderSize + file.Left(), nil
}

// Read implements io.Reader. Payloads keep their checksums, so whoever receives them finds any damage.
func (c *LoneCopy) Read(p []byte) (int, error) {
	if len(c.pending) == 0 && c.payload == 0 {
		if err := c.nextFrame(); err != nil {
			return 0, err
		}
	}
	if len(c.pending) > 0 {
		n := copy(p, c.pending)
		c.pending = c.pending[n:]
		return n, nil
	}
	p = p[:min(int64(len(p)), c.payload)]
	if err := c.file.read(p); err != nil {
		return 0, err
	}
	c.payload -= int64(len(p))
	return len(p), nil
}

func (c *LoneCopy) nextFrame() error {
	if c.file.Left() == 0 {
		return io.EOF
	}
	f, err := c.file.Next()
	if err != nil {
		return err
	}
	c.pending = c.header[:]
	f.putHeader(c.pending, c.file.Salt, c.offset)
	c.payload = int64(f.Length)
	c.offset += FrameHeaderSize + c.payload
	return nil
}

// Close implements io.Closer.
func (c *LoneCopy) Close() error {
	c.file.Close()
	return nil
}

// VerifySnapshot compares every checksum of a snapshot, and requires it to be
// complete. It loads nothing, and returns the number of keys that the file names.
func VerifySnapshot(dir vfs.Dir, name string) (keys uint64, _ error) {
	r, err := Open(dir, name, SnapshotMagic, nil)
	if err != nil {
		return 0, err
	}
	defer r.Close()
	buf := make([]byte, 64<<10)
	for {
		frame, err := r.Next()
		if err == nil {
			err = r.verifyPayload(frame, buf)
		}
		f := SnapshotFrame{frame}
		switch {
		case err != nil:
			return 0, err
		case f.kind() == EndFrame && r.Left() > 0:
			return 0, r.Damaged(errors.New("bytes follow its end"))
		case f.kind() == EndFrame:
			return f.keyCount(), nil
		}
	}
}

func (r *Reader) verifyPayload(f Frame, buf []byte) error {
	var sum uint32
	for left := f.Length; left > 0; {
		part := buf[:min(left, uint64(len(buf)))]
		if err := r.read(part); err != nil {
			return err
		}
		sum = crc32.Update(sum, castagnoli, part)
		left -= uint64(len(part))
	}
	if sum != f.payloadSum {
		return r.Damaged(ErrChecksum)
	}
	return nil
}
