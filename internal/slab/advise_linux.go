package slab

import "golang.org/x/sys/unix"

// Both calls are hints: where the kernel declines, pages are small or arrive on first use.

func adviseHugePages(b []byte) { _ = unix.Madvise(b, unix.MADV_HUGEPAGE) }

func populate(b []byte) { _ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) }
