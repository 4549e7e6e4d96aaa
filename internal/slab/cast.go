//go:build amd64 || arm64 || loong64 || ppc64le || riscv64

// The files store words as these machines do: 64 bits, little-endian.

package slab

import "unsafe"

// AsBytes returns the memory of words as bytes.
func AsBytes(words []uint64) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(words))), 8*len(words))
}

// alignedWords returns n words of b, from its first address that is a multiple of align.
func alignedWords(b []byte, align uintptr, n int) []uint64 {
	skip := -uintptr(unsafe.Pointer(&b[0])) % align
	return unsafe.Slice((*uint64)(unsafe.Pointer(&b[skip])), n)
}

// WordsAt returns the n words that start at first, which must all belong to one array. It
// is for a struct that has room for a pointer and a short length, but not for a slice.
func WordsAt(first *uint64, n uint16) []uint64 { return unsafe.Slice(first, n) }
