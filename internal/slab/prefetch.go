package slab

import (
	"reflect"
	"unsafe"
)

// Prefetch starts to load the cache line that holds word.
func Prefetch(word *uint64) { prefetch(unsafe.Pointer(word)) }

// PrefetchAt is Prefetch for the start of any variable. p may be nil.
func PrefetchAt[T any](p *T) { prefetch(unsafe.Pointer(p)) }

// An Address is a place to prefetch. It keeps nothing alive, and may be 0 or out of date.
type Address uintptr

// AddressOf returns the Address of a variable.
func AddressOf[T any](p *T) Address { return Address(unsafe.Pointer(p)) }

// AddressOfString returns the Address of the first byte of s.
func AddressOfString(s string) Address { return AddressOf(unsafe.StringData(s)) }

// AddressOfValue returns the Address of what the pointer in an interface points to.
func AddressOfValue(pointer any) Address {
	if v := reflect.ValueOf(pointer); v.Kind() == reflect.Pointer {
		return Address(v.UnsafePointer())
	}
	return 0
}

// PrefetchAddresses is PrefetchAll for any variables.
func PrefetchAddresses(addresses []Address) { prefetchAddresses(addresses) }

// Burst is how many words to give PrefetchAll between spells of other work.
const Burst = 8

// PrefetchAll is Prefetch for many words of one table. A prefetch that misses the
// TLB holds up the instructions after it, so with nothing between them several
// times as many are under way at once.
func PrefetchAll(words []uint64, indexes []int) { prefetchAll(unsafe.SliceData(words), indexes) }

// PrefetchEach is PrefetchAll for words of different tables.
func PrefetchEach(words []*uint64) { prefetchEach(words) }
