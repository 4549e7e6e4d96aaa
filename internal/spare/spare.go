// Package spare lets large buffers be used again without keeping them in memory.
//
// A buffer that is given back is held only by a weak pointer. A steady load finds
// it there, and so allocates nothing and causes no collection. Any collection that
// does come frees it, just as if it had been dropped. So a spare buffer counts as
// garbage, and needs no place in the bounds on memory. A sync.Pool would keep it
// alive through a collection.
package spare

import (
	"math/bits"
	"sync"
	"weak"
)

// A Slice holds one spare slice for one owner, who guards it. The zero value holds none.
type Slice[T any] struct{ box weak.Pointer[[]T] }

// Put gives up list, in place of any slice that was put before.
func (s *Slice[T]) Put(list []T) {
	box := s.box.Value()
	if box == nil {
		box = new([]T)
		s.box = weak.Make(box)
	}
	*box = list[:0]
}

// Take returns the slice that was put, emptied, or nil if it is gone.
func (s *Slice[T]) Take() []T {
	box := s.box.Value()
	if box == nil {
		return nil
	}
	list := *box
	*box = nil
	return list
}

// A Buffer is bytes that any goroutine may use after Free.
type Buffer struct {
	// Bytes may be resliced and appended to, but must keep its start and its capacity.
	Bytes []byte
	self  weak.Pointer[Buffer]
}

const (
	minSize = 256
	maxStep = 1 << 20
	// maxFree is how many spare buffers of one size are remembered.
	maxFree = 256
)

// free holds the spare buffers of each size, with the one that was freed last at the end.
var free = struct {
	sync.Mutex
	bySize map[int][]weak.Pointer[Buffer]
}{bySize: map[int][]weak.Pointer[Buffer]{}}

// SizeFor returns the capacity of a Buffer for n bytes. There are eight sizes
// to each doubling, and they are at most maxStep apart.
func SizeFor(n int) int {
	n = max(n, minSize)
	step := min(1<<(bits.Len(uint(n))-4), maxStep)
	return (n + step - 1) &^ (step - 1)
}

// Get returns an empty Buffer with room for n bytes.
func Get(n int) *Buffer {
	if b := Find(n); b != nil {
		return b
	}
	b := &Buffer{Bytes: make([]byte, 0, SizeFor(n))}
	b.self = weak.Make(b)
	return b
}

// Find is like Get, but returns nil rather than allocate.
func Find(n int) *Buffer {
	size := SizeFor(n)
	free.Lock()
	defer free.Unlock()
	list := free.bySize[size]
	var b *Buffer
	for b == nil && len(list) > 0 {
		b = list[len(list)-1].Value()
		list = list[:len(list)-1]
	}
	free.bySize[size] = list
	return b
}

// Free gives the Buffer up. Nothing may use its bytes afterwards. b may be nil.
func (b *Buffer) Free() {
	if b == nil {
		return
	}
	b.Bytes = b.Bytes[:0]
	size := cap(b.Bytes)
	free.Lock()
	defer free.Unlock()
	if list := free.bySize[size]; len(list) < maxFree {
		free.bySize[size] = append(list, b.self)
	}
}
