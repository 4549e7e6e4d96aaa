// Package vfs is the little of a file system that persistence needs, so that
// tests can fail it or cut its power at any step.
package vfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A Dir is one directory, locked against other processes until it is closed.
// Changes to its names outlast a power cut only after Sync.
type Dir interface {
	// Path returns a file's full name, for messages.
	Path(name string) string
	List() ([]string, error)
	// Create makes an empty file that only its owner can read, in place of any of that name.
	// When root creates one, it gets the owner of the data that is there already.
	Create(name string) (File, error)
	Open(name string) (Reader, error)
	// Truncate cuts a file to size, and syncs it.
	Truncate(name string, size int64) error
	Rename(from, to string) error
	// Link gives a file a second name.
	Link(from, to string) error
	Remove(name string) error
	Sync() error
	// Boot is a number that changes whenever unsynced writes may have been lost, or 0 if that cannot be told.
	Boot() uint64
	// Free returns the bytes that can still be written to the disk, or a huge number if that cannot be told.
	Free() int64
	Close() error
}

// A File is being written. Sync may run during a Write.
type File interface {
	io.WriteCloser
	Sync() error
	// Reserve sets disk space aside for the bytes [from, to), without changing the file's size.
	Reserve(from, to int64) error
	// Trim cuts the file to size, and gives back the space reserved beyond that.
	Trim(size int64) error
}

// IsFull reports whether err is due to a full disk or an exhausted quota.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// A Reader is a file being read.
type Reader interface {
	io.ReaderAt
	io.Closer
	Size() int64
}

type osDir struct {
	path   string
	handle *os.File
}

// Open locks a directory that exists.
func Open(path string) (Dir, error) {
	handle, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	// A lock on the directory itself leaves no file to go stale or to be deleted.
	if err := unix.Flock(int(handle.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = handle.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("directory %s is in use by another winnow process", path)
		}
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return &osDir{path: path, handle: handle}, nil
}

// Make is Open for a directory to write in, which it creates if need be.
func Make(path string) (Dir, error) {
	if err := makeDurably(path); err != nil {
		return nil, err
	}
	if err := unix.Access(path, unix.W_OK); err != nil {
		return nil, fmt.Errorf("directory %s is not writable: %w", path, err)
	}
	return Open(path)
}

func makeDurably(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(filepath.Clean(path))
	if err := makeDurably(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	handle, err := os.Open(parent)
	if err != nil {
		return err
	}
	return errors.Join(syncDirectory(handle), handle.Close())
}

// syncDirectory accepts a file system that has no such operation, as some network
// and shared-folder ones do not. Nothing more can be done for the names there.
func syncDirectory(handle *os.File) error {
	err := handle.Sync()
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EBADF) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

func (d *osDir) Path(name string) string      { return filepath.Join(d.path, name) }
func (d *osDir) Rename(from, to string) error { return os.Rename(d.Path(from), d.Path(to)) }
func (d *osDir) Remove(name string) error     { return os.Remove(d.Path(name)) }
func (d *osDir) Sync() error                  { return syncDirectory(d.handle) }
func (d *osDir) Free() int64                  { return freeBytes(d.handle) }
func (d *osDir) Boot() uint64                 { return bootID() }
func (d *osDir) Close() error                 { return d.handle.Close() }

func (d *osDir) List() ([]string, error) {
	entries, err := os.ReadDir(d.path)
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

// Create removes any old file and does not open it, so that root cannot be led to write through a link.
func (d *osDir) Create(name string) (File, error) {
	if err := d.Remove(name); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	f, err := os.OpenFile(d.Path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if os.Geteuid() == 0 {
		d.giveToOwner(f)
	}
	return osFile{f}, nil
}

// giveToOwner keeps a run under sudo from leaving a file that the service's user
// cannot read. That user is the first other than root to own a data file, or else the directory.
func (d *osDir) giveToOwner(f *os.File) {
	names, _ := d.List() // without them, the directory's owner serves
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".winnow") })
	for _, name := range append(names, ".") {
		var stat unix.Stat_t
		if unix.Stat(d.Path(name), &stat) == nil && stat.Uid != 0 {
			_ = f.Chown(int(stat.Uid), int(stat.Gid)) // some file systems have no owners
			return
		}
	}
}

type osFile struct{ *os.File }

func (f osFile) Trim(size int64) error { return f.Truncate(size) }

// Reserve only checks the free space where the file system cannot set any aside.
func (f osFile) Reserve(from, to int64) error {
	err := allocate(f.File, from, to-from)
	if errors.Is(err, errors.ErrUnsupported) {
		err = nil
		if freeBytes(f.File) < to-from {
			err = unix.ENOSPC
		}
	}
	if err != nil {
		return &os.PathError{Op: "extend", Path: f.Name(), Err: err}
	}
	return nil
}

func freeBytes(f *os.File) int64 {
	const unknown = 1 << 60
	var stat unix.Statfs_t
	if unix.Fstatfs(int(f.Fd()), &stat) != nil || stat.Blocks == 0 {
		return unknown
	}
	return int64(min(float64(stat.Bavail)*float64(stat.Bsize), unknown))
}

type osReader struct {
	*os.File
	size int64
}

func (r osReader) Size() int64 { return r.size }

func (d *osDir) Open(name string) (Reader, error) {
	f, err := os.Open(d.Path(name))
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return osReader{f, info.Size()}, nil
}

func (d *osDir) Truncate(name string, size int64) error {
	f, err := os.OpenFile(d.Path(name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(f.Truncate(size), f.Sync(), f.Close())
}

// Link copies where the file system has no hard links.
func (d *osDir) Link(from, to string) error {
	if os.Link(d.Path(from), d.Path(to)) == nil {
		return nil
	}
	source, err := os.Open(d.Path(from))
	if err != nil {
		return err
	}
	defer source.Close()
	f, err := d.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, source)
	return errors.Join(err, f.Sync(), f.Close())
}
