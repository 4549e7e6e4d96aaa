package slab

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	hugePage = 2 << 20
	// mapThreshold is the size from which a table is mapped. The collector then
	// neither counts it when pacing itself nor keeps it after it is freed.
	mapThreshold = hugePage
	// step is how much is backed or dropped in one system call, which holds a
	// lock that the rest of the process needs in order to map memory.
	step = 2 * hugePage
)

var mapped atomic.Int64

// Mapped returns the bytes that slabs hold outside the Go heap.
func Mapped() int64 { return mapped.Load() }

// A region is the memory of one large slab. A nil region stands for a slab on
// the heap, which the collector looks after.
type region struct {
	mapping []byte // nil under the race detector, which cannot see mapped memory
	words   []uint64
	refs    atomic.Int32
}

func newRegion(words int) (*region, error) {
	r := new(region)
	r.refs.Store(1)
	if raceDetector && words <= 1<<27 {
		r.words = make([]uint64, words)
		return r, nil
	}
	mapping, err := unix.Mmap(-1, 0, 8*words+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, err
	}
	r.mapping, r.words = mapping, alignedWords(mapping, hugePage, words)
	adviseHugePages(AsBytes(r.words))
	mapped.Add(8 * int64(words))
	return r, nil
}

func (r *region) retain() {
	if r != nil {
		r.refs.Add(1)
	}
}

// release drops a reference. The last one unmaps in the background, because
// the caller may hold a lock.
func (r *region) release() {
	if r != nil && r.refs.Add(-1) == 0 && r.mapping != nil {
		go r.unmap()
	}
}

func (r *region) unmap() {
	for b := AsBytes(r.words); len(b) > 0; b = b[min(step, len(b)):] {
		_ = unix.Madvise(b[:min(step, len(b))], unix.MADV_DONTNEED) // Munmap frees whatever this does not
	}
	_ = unix.Munmap(r.mapping) // fails only for a range that was never mapped
	mapped.Add(-8 * int64(len(r.words)))
}

// populate stops early once the caller holds the only reference.
func (r *region) populate() {
	if r.mapping == nil {
		return
	}
	for b := AsBytes(r.words); len(b) > 0 && r.refs.Load() > 1; b = b[min(step, len(b)):] {
		populate(b[:min(step, len(b))])
	}
}
