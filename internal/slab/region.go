package slab

import (
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	hugePage = 2 << 20
	// mapThreshold is the size from which a table is mapped. The collector then
	// neither counts it when pacing itself nor keeps it after it is freed.
	mapThreshold = hugePage
	// alwaysMapped is the size from which a table never goes on the heap, where
	// the system's refusal would end the process.
	alwaysMapped = 64 << 20
	// step is how much is backed or dropped in one system call, which holds a
	// lock that the rest of the process needs in order to map memory.
	step = 2 * hugePage
)

// These count the mappings of the whole process.
var (
	mapped    atomic.Int64 // bytes
	unmapping atomic.Int64 // the bytes, among those, that are on their way back to the system
	mappings  atomic.Int64
)

// Mapped returns the bytes that slabs hold outside the Go heap.
func Mapped() int64 { return mapped.Load() }

// maxMapCount returns how many memory areas Linux allows a process. The Go
// runtime dies when it cannot have one more, and a mapping takes up to three.
var maxMapCount = sync.OnceValue(func() int64 {
	text, _ := os.ReadFile("/proc/sys/vm/max_map_count") // other systems get Linux's default
	count, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		return 65530
	}
	return count
})

// belongsOnHeap reports whether a new table of that size is left to the collector.
// Once many are mapped, the mappings that remain are kept for the largest.
func belongsOnHeap(size int64) bool {
	return size < mapThreshold || size < alwaysMapped && mappings.Load() >= maxMapCount()/5
}

// A region is the memory of one large slab. A nil region stands for a slab on
// the heap, which the collector looks after.
//
// A region counts its references, since three parties that share no lock may
// use it: the slab, until Pool.Free; the pool that made it, until it has been
// backed with memory; and a View, until it is closed. A new reference is taken
// only by a holder of the slab's, so the count never rises from zero. Whoever
// drops the last one starts a goroutine that unmaps the memory, and any use of
// the words after that is a fault.
type region struct {
	mapping []byte // nil under the race detector, which cannot see mapped memory
	words   []uint64
	refs    atomic.Int32
	budget  *Budget
	backed  atomic.Bool // populate has run
}

func newRegion(words int) (*region, error) {
	r := new(region)
	r.refs.Store(1)
	if raceDetector && words <= 1<<27 {
		r.words = make([]uint64, words)
		return r, nil
	}
	if mappings.Load() >= maxMapCount()*3/10 {
		return nil, errTooManyMappings
	}
	mapping, err := unix.Mmap(-1, 0, 8*words+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, err
	}
	r.mapping = mapping
	r.words = alignedWords(mapping, hugePage, words)
	adviseHugePages(AsBytes(r.words))
	mapped.Add(r.size())
	mappings.Add(1)
	return r, nil
}

func (r *region) size() int64 { return 8 * int64(len(r.words)) }

func (r *region) retain() {
	if r != nil {
		r.refs.Add(1)
	}
}

// release drops a reference. The last one unmaps in the background, because
// the caller may hold a lock.
func (r *region) release() {
	if r == nil {
		return
	}
	left := r.refs.Add(-1)
	if left == 0 && r.mapping != nil {
		unmapping.Add(r.size())
		go r.unmap()
	}
}

func (r *region) unmap() {
	for b := AsBytes(r.words); len(b) > 0; b = b[min(step, len(b)):] {
		_ = unix.Madvise(b[:min(step, len(b))], unix.MADV_DONTNEED) // Munmap frees whatever this does not
	}
	_ = unix.Munmap(r.mapping) // fails only for a range that was never mapped
	mappings.Add(-1)
	mapped.Add(-r.size())
	unmapping.Add(-r.size())
}

// waitForUnmapping returns once no more than allowed bytes wait to be unmapped.
func waitForUnmapping(allowed int64) {
	for unmapping.Load() > allowed {
		time.Sleep(100 * time.Microsecond)
	}
}

// beforeFirstWrite makes room for a region that is about to be filled by the
// transaction that made it, which cannot wait for a snapshot as Pool.Warm's caller does.
func (r *region) beforeFirstWrite() {
	if r == nil || r.backed.Load() {
		return
	}
	if backlog := r.budget.backlog.Load(); backlog != nil && backlog.mustGiveWay(0) {
		backlog.giveWay()
	}
}

// populate backs the region with memory. It stops early once the caller holds the only reference.
func (r *region) populate() {
	r.backed.Store(true)
	if r.mapping == nil {
		return
	}
	for b := AsBytes(r.words); len(b) > 0 && r.refs.Load() > 1; b = b[min(step, len(b)):] {
		populate(b[:min(step, len(b))])
	}
}
