package datafile

import (
	"errors"
	"io/fs"

	"winnow/internal/vfs"
)

// A log keeps disk space reserved beyond its end. When the disk is full, the
// deletes that make room are logged there. It asks for maxSpare at a time, and
// again when only minSpare is left.
const (
	maxSpare = 1 << 20
	minSpare = 256 << 10
)

// A LogFile is a file to which frames are appended. Sync may run during any
// other method, but the others must run one at a time.
type LogFile struct {
	Salt   uint32
	Offset int64 // of the next frame

	file     vfs.File
	path     string
	reserved int64 // the offset up to which the disk has promised room
}

// CreateLog makes a log that holds only its header, synced. It has a temporary
// name until it is given to Publish.
func CreateLog(dir vfs.Dir, name string, h Header) (*LogFile, error) {
	file, err := dir.Create(name + TempSuffix)
	if err != nil {
		return nil, err
	}
	if _, err = file.Write(h.Bytes()); err == nil {
		err = file.Sync()
	}
	if err != nil {
		_ = file.Close()
		_ = dir.Remove(name + TempSuffix) // if it stays, the next start removes it
		return nil, err
	}
	return &LogFile{Salt: h.Salt, Offset: HeaderSize, file: file, path: dir.Path(name)}, nil
}

// Append writes whole frames, whose headers were made for Offset and the offsets after it.
func (f *LogFile) Append(frames []byte) error {
	if _, err := f.file.Write(frames); err != nil {
		_ = f.file.Trim(f.Offset) // a part of a frame is of no use, and may have filled the disk
		f.reserved = 0
		return f.withOwnName(err)
	}
	f.Offset += int64(len(frames))
	return nil
}

// NeedsRoom reports whether appending that many bytes would leave too little spare room.
func (f *LogFile) NeedsRoom(bytes int) bool { return f.Offset+int64(bytes)+minSpare > f.reserved }

// Reserve sets disk space aside for that many bytes and the spare room. It
// fails only if the disk is full. The room that is left can still be written.
func (f *LogFile) Reserve(bytes int) (err error) {
	for _, spare := range []int64{maxSpare, 2 * minSpare} {
		end := f.Offset + int64(bytes) + spare
		if err = f.file.Reserve(f.Offset, end); !vfs.IsFull(err) {
			f.reserved = end
			return nil
		}
	}
	return f.withOwnName(err)
}

// Release gives the reserved room back to the disk.
func (f *LogFile) Release() {
	if f.reserved > f.Offset {
		_ = f.file.Trim(f.Offset) // if this fails, the room comes back when the file is removed
	}
	f.reserved = 0
}

// Sync makes what has been appended durable.
func (f *LogFile) Sync() error { return f.withOwnName(f.file.Sync()) }

// Close does not sync.
func (f *LogFile) Close() error { return f.file.Close() }

// withOwnName corrects an error, which names the file as it was created.
func (f *LogFile) withOwnName(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		e.Path = f.path
	}
	return err
}
