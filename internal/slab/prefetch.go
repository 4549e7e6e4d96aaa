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
