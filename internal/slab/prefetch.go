package slab

import (
	"reflect"
	"unsafe"
)

// Prefetch starts to load the cache line that holds word.
func Prefetch(word *uint64) { prefetch(unsafe.Pointer(word)) }

// PrefetchAt is Prefetch for the start of any variable. p may be nil.
func PrefetchAt[T any](p *T) { prefetch(unsafe.Pointer(p)) }

// PrefetchString is Prefetch for the first byte of s.
func PrefetchString(s string) { prefetch(unsafe.Pointer(unsafe.StringData(s))) }

// PrefetchValue is Prefetch for what the pointer in an interface points to.
func PrefetchValue(pointer any) {
	if v := reflect.ValueOf(pointer); v.Kind() == reflect.Pointer {
		prefetch(v.UnsafePointer())
	}
}

// Burst is how many words to give PrefetchAll between spells of other work.
const Burst = 8

// PrefetchAll is Prefetch for many words of one table. A prefetch that misses the
// TLB holds up the instructions after it, so with nothing between them several
// times as many are under way at once.
func PrefetchAll(words []uint64, indexes []int) { prefetchAll(unsafe.SliceData(words), indexes) }

// PrefetchEach is PrefetchAll for words of different tables.
func PrefetchEach(words []*uint64) { prefetchEach(words) }
