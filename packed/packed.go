// Package packed reads the filters that "winnow pack" writes, in your own process and with no server.
//
// A filter answers whether an item may be among those that it was built from. A no is certain.
// A yes is wrong for at most the share ErrorRate of the other items. Items are compared byte for byte.
//
// The module's path is no URL, so a program's go.mod must say where its source is:
//
//	require winnow v0.0.0
//
//	replace winnow => ../winnow
package packed

import (
	"runtime"

	"github.com/cespare/xxhash/v2"

	"winnow/internal/packfile"
)

// Open and FromBytes wrap one of these errors when they refuse a file.
var (
	// ErrNotPacked means that the file is of another kind.
	ErrNotPacked = packfile.ErrNotPacked
	// ErrVersion means that the file's format is later than this package.
	ErrVersion = packfile.ErrVersion
	// ErrDamaged means that the file was changed or cut short.
	ErrDamaged = packfile.ErrDamaged
)

// A Filter is a packed filter. Any number of goroutines may ask it at once. A lookup takes no lock and allocates nothing.
type Filter struct {
	layout  *packfile.Layout
	data    []byte       // nil once it is closed
	release func() error // nil unless it came from Open
	cleanup runtime.Cleanup
}

// Open maps a file into memory, where all processes that open it share one copy. It reads the file once, to check it.
// On a system that is not Unix, and from a pipe, it reads the file into the heap.
//
// The file must not be written to while it is open. To replace it, rename a new file over it, as "winnow pack" does.
// A Filter that is no longer reachable is closed by the garbage collector, so one that goroutines
// share through an atomic.Pointer can simply be swapped for the next.
func Open(path string) (*Filter, error) {
	file, err := packfile.Open(path)
	if err != nil {
		return nil, err
	}
	f := &Filter{layout: file.Layout, data: file.Bytes, release: file.Release}
	f.cleanup = runtime.AddCleanup(f, func(release func() error) { _ = release() }, file.Release)
	return f, nil
}

// FromBytes checks the content of a file, and returns its filter. It does not copy data, which must not change afterwards.
func FromBytes(data []byte) (*Filter, error) {
	layout, err := packfile.Parse(data)
	if err != nil {
		return nil, err
	}
	return &Filter{layout: layout, data: data}, nil
}

// MayContain reports whether item may be in the filter. If it reports false, item certainly is not.
func (f *Filter) MayContain(item []byte) bool { return f.contains(xxhash.Sum64(item)) }

// MayContainString is MayContain for a string.
func (f *Filter) MayContainString(item string) bool { return f.contains(xxhash.Sum64String(item)) }

func (f *Filter) contains(hash uint64) bool {
	if f.data == nil {
		panic("packed: the filter is not open") // Any answer could be a false no.
	}
	found := f.layout.Contains(f.data, hash)
	runtime.KeepAlive(f) // or the file could be unmapped during the lookup
	return found
}

// Items returns the number of distinct items that the filter was built from.
func (f *Filter) Items() uint64 { return f.layout.Items }

// ErrorRate returns the chance of a yes for an item that is not in the filter. It is at most the rate that was asked for.
func (f *Filter) ErrorRate() float64 { return f.layout.ErrorBound() }

// Close gives up the filter's memory at once. It must not be called during a lookup, and a lookup after it panics.
// Closing again does nothing.
func (f *Filter) Close() error {
	release := f.release
	f.data = nil
	f.release = nil
	if release == nil {
		return nil
	}
	f.cleanup.Stop()
	return release()
}
