//go:build !amd64 && !arm64

package slab

import "unsafe"

func prefetch(unsafe.Pointer) {}

func prefetchAll(*uint64, []int) {}

func prefetchEach([]*uint64) {}

func prefetchAddresses([]Address) {}
