// Package vfstest simulates a directory on a disk that can fail or lose power at any step.
//
// It promises no more than POSIX does. A power cut keeps what was synced, and any
// subset of the rest, sector by sector and name by name:
//
//	file       | synced ........ | kept | zeros | garbage | kept |    the size, too, may fall short
//	directory  | synced names    | create | rename | remove | ...     each kept whole or lost
package vfstest

import (
	"bytes"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"winnow/internal/vfs"
)

// A Step is one change to the disk. A write is two steps, one for each half.
type Step struct {
	Op   string // "create", "write", "sync", "truncate", "rename", "link", "remove" or "syncdir"
	Name string // the file's present name
}

// A Disk is a vfs.Dir in memory. It is safe for concurrent use.
type Disk struct {
	// Before, if set, runs ahead of each step, and may use the disk. An error fails the step.
	Before func(Step) error

	mu       sync.Mutex
	boot     uint64
	names    names
	durable  names
	unsynced []names // changes to the directory; a nil file is a removal
}

type names map[string]*inode

func (n names) apply(change names) {
	for name, f := range change {
		n[name] = f
		if f == nil {
			delete(n, name)
		}
	}
}

type inode struct {
	name    string
	data    []byte // its bytes never change, so copies of the disk share them
	synced  int
	dropped [][2]int // what failed syncs gave up on: readable until the power goes, as on Linux
}

// New returns an empty disk.
func New() *Disk { return &Disk{boot: 1, names: names{}, durable: names{}} }

// With returns a disk that holds these files, durably, and has been restarted since they were written.
func With(files map[string][]byte) *Disk {
	d := New()
	for name, data := range files {
		d.names[name] = &inode{name: name, data: slices.Clip(data), synced: len(data)}
	}
	d.boot, d.durable = rand.Uint64()|1<<63, maps.Clone(d.names)
	return d
}

// Files returns a copy of every file.
func (d *Disk) Files() map[string][]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	files := map[string][]byte{}
	for name, f := range d.names {
		files[name] = bytes.Clone(f.data)
	}
	return files
}

// Killed returns the disk as the next process would find it, if this one died now.
func (d *Disk) Killed() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	copies := map[*inode]*inode{nil: nil}
	clone := func(n names) names {
		n = maps.Clone(n)
		for name, f := range n {
			if _, done := copies[f]; !done {
				copies[f] = &inode{f.name, slices.Clip(f.data), f.synced, slices.Clip(f.dropped)}
			}
			n[name] = copies[f]
		}
		return n
	}
	c := &Disk{boot: d.boot, names: clone(d.names), durable: clone(d.durable)}
	for _, change := range d.unsynced {
		c.unsynced = append(c.unsynced, clone(change))
	}
	return c
}

// PowerCut returns one of the disks that a power cut now could leave.
func (d *Disk) PowerCut(rng *rand.Rand) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	left := maps.Clone(d.durable)
	for _, change := range d.unsynced {
		if rng.IntN(2) == 0 {
			left.apply(change)
		}
	}
	files := map[string][]byte{}
	for _, name := range slices.Sorted(maps.Keys(left)) {
		files[name] = left[name].afterPowerCut(rng)
	}
	return With(files)
}

// sector is far smaller than a real one, so that small files tear in many places.
const sector = 48

func (f *inode) afterPowerCut(rng *rand.Rand) []byte {
	size := []int{f.synced, len(f.data), f.synced + rng.IntN(len(f.data)-f.synced+1)}[rng.IntN(3)]
	if size == f.synced && f.dropped == nil {
		return f.data[:size]
	}
	data := bytes.Clone(f.data[:size])
	for _, span := range f.dropped {
		clear(data[min(span[0], size):min(span[1], size)])
	}
	if size > f.synced {
		spoilSectors(data[f.synced:], rng)
	}
	return data
}

func spoilSectors(data []byte, rng *rand.Rand) {
	for range rng.IntN(4) {
		at := rng.IntN(len(data)) / sector * sector
		lost, garbage := data[at:min(at+sector, len(data))], rng.IntN(2)
		for i := range lost {
			lost[i] = byte(garbage * rng.Int())
		}
	}
}

// step runs change under the lock, unless Before refuses.
func (d *Disk) step(op, name string, change func() error) (err error) {
	if d.Before != nil {
		err = d.Before(Step{op, name})
	}
	if err == nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		err = change()
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: d.Path(name), Err: err}
	}
	return nil
}

// onFile is a step on a file that must exist.
func (d *Disk) onFile(op, name string, change func(*inode)) error {
	return d.step(op, name, func() error {
		if d.names[name] == nil {
			return fs.ErrNotExist
		}
		change(d.names[name])
		return nil
	})
}

func (d *Disk) rebind(change names) {
	d.names.apply(change)
	d.unsynced = append(d.unsynced, change)
}

// Path implements vfs.Dir.
func (d *Disk) Path(name string) string { return "/disk/" + name }

// Boot implements vfs.Dir.
func (d *Disk) Boot() uint64 { return d.boot }

// Free implements vfs.Dir. The disk has no limit: Before stands in for a full one.
func (d *Disk) Free() int64 { return 1 << 60 }

// Close implements vfs.Dir. The disk can be used again.
func (d *Disk) Close() error { return nil }

// List implements vfs.Dir.
func (d *Disk) List() ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(maps.Keys(d.names)), nil
}

// Create implements vfs.Dir.
func (d *Disk) Create(name string) (vfs.File, error) {
	f := &inode{name: name}
	if err := d.step("create", name, func() error { d.rebind(names{name: f}); return nil }); err != nil {
		return nil, err
	}
	return &file{disk: d, inode: f}, nil
}

// Open implements vfs.Dir.
func (d *Disk) Open(name string) (vfs.Reader, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.names[name] == nil {
		return nil, &fs.PathError{Op: "open", Path: d.Path(name), Err: fs.ErrNotExist}
	}
	return reader{bytes.NewReader(d.names[name].data)}, nil
}

// Truncate implements vfs.Dir.
func (d *Disk) Truncate(name string, size int64) error {
	return d.onFile("truncate", name, func(f *inode) { f.data, f.synced = f.data[:size:size], int(size) })
}

// Rename implements vfs.Dir.
func (d *Disk) Rename(from, to string) error {
	return d.onFile("rename", from, func(f *inode) { f.name = to; d.rebind(names{from: nil, to: f}) })
}

// Link implements vfs.Dir.
func (d *Disk) Link(from, to string) error {
	return d.onFile("link", from, func(f *inode) { d.rebind(names{to: f}) })
}

// Remove implements vfs.Dir.
func (d *Disk) Remove(name string) error {
	return d.onFile("remove", name, func(*inode) { d.rebind(names{name: nil}) })
}

// Sync implements vfs.Dir.
func (d *Disk) Sync() error {
	return d.step("syncdir", "", func() error { d.durable, d.unsynced = maps.Clone(d.names), nil; return nil })
}

type reader struct{ *bytes.Reader }

func (reader) Close() error { return nil }

type file struct {
	disk *Disk
	*inode
	closed bool
}

func (f *file) step(op string, change func()) error {
	f.disk.mu.Lock()
	name := f.name
	f.disk.mu.Unlock()
	return f.disk.step(op, name, func() error {
		if f.closed {
			return fs.ErrClosed
		}
		change()
		return nil
	})
}

func (f *file) Write(b []byte) (n int, _ error) {
	for _, half := range [][]byte{b[:len(b)/2], b[len(b)/2:]} {
		if err := f.step("write", func() { f.data = append(f.data, half...) }); err != nil {
			return n, err
		}
		n += len(half)
	}
	return n, nil
}

func (f *file) Sync() error {
	err := f.step("sync", func() { f.synced = len(f.data) })
	if err != nil {
		f.disk.mu.Lock()
		defer f.disk.mu.Unlock()
		f.dropped, f.synced = append(f.dropped, [2]int{f.synced, len(f.data)}), len(f.data)
	}
	return err
}

func (f *file) Reserve(int64, int64) error { return nil }

// Trim is a step only when it removes bytes.
func (f *file) Trim(size int64) error {
	f.disk.mu.Lock()
	shrinks := int(size) < len(f.data)
	f.disk.mu.Unlock()
	if !shrinks {
		return nil
	}
	return f.step("truncate", func() {
		f.data = f.data[:size:size]
		f.synced = min(f.synced, int(size))
	})
}

func (f *file) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	f.closed = true
	return nil
}
