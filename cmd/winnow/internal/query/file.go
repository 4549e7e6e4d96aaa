package query

import (
	"winnow/internal/filter/static"
	"winnow/internal/packfile"
)

// InFile asks the filter in a file.
func (j Job) InFile(path string) error {
	inputSize, err := j.check()
	if err != nil {
		return err
	}
	file, err := packfile.Open(path)
	if err != nil {
		return err
	}
	defer file.Release() //nolint:errcheck // The answers are written by then.
	return j.run(func(items [][]byte, found []bool) error {
		static.Contains(file.Layout, file.Bytes, items, found)
		return nil
	}, inputSize)
}
