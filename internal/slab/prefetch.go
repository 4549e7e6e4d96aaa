//go:build amd64 || arm64

package slab

// Prefetch starts to load the cache line that holds word.
//
//go:noescape
func Prefetch(word *uint64)
