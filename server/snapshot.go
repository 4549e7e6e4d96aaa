package server

import (
	"io"

	"winnow/internal/datafile"
)

// OpenSnapshot lets SNAPSHOT OPEN give out the snapshot. A later one takes only its name, so the open file stays whole.
func (h host) OpenSnapshot() (io.ReadCloser, int64, error) {
	snapshot, size, err := datafile.OpenLoneCopy(h.dir)
	if err != nil {
		return nil, 0, err
	}
	return snapshot, size, nil
}
