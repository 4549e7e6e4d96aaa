//go:build !unix

package packfile

import (
	"errors"
	"os"
)

func mapFile(*os.File) (data []byte, unmap func() error, _ error) {
	return nil, nil, errors.ErrUnsupported
}
