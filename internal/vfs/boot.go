package vfs

import (
	"os"
	"sync"

	"github.com/cespare/xxhash/v2"
)

var bootID = sync.OnceValue(func() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return 0
	}
	return xxhash.Sum64(id)
})
