//go:build amd64 || arm64

package slab

import "unsafe"

//go:noescape
func prefetch(p unsafe.Pointer)

//go:noescape
func prefetchAll(words *uint64, indexes []int)

//go:noescape
func prefetchEach(words []*uint64)

//go:noescape
func prefetchAddresses(addresses []Address)
