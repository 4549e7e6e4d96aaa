//go:build unix

package packfile

import (
	"errors"
	"math"
	"os"
	"syscall"
)

// mapFile uses package syscall, so that a program which reads packed files needs one module fewer.
func mapFile(f *os.File) (data []byte, unmap func() error, _ error) {
	info, err := f.Stat()
	if err != nil {
		return nil, nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > math.MaxInt {
		return nil, nil, errors.ErrUnsupported
	}
	data, err = syscall.Mmap(int(f.Fd()), 0, int(info.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
	return data, func() error { return syscall.Munmap(data) }, err
}
