package query

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"winnow/cmd/winnow/internal/input"
	"winnow/commands"
	"winnow/internal/exportfile"
	"winnow/internal/filter"
	"winnow/internal/filter/static"
	"winnow/internal/oneline"
	"winnow/internal/packfile"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// InFile asks the filter in a packed or exported file. Unless that can be mapped, it may take up to limit bytes (0 for any size).
func (j Job) InFile(path string, limit int64) error {
	inputSize, err := j.check()
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	content := bufio.NewReaderSize(file, 256<<10)
	start, err := content.Peek(len(packfile.Magic))
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	isPacked := string(start) == packfile.Magic[:len(start)]
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && isPacked {
		return j.inMapping(path, inputSize)
	}

	pool := slab.NewPool(limit)
	defer pool.Forget()
	v, err := readValue(content, isPacked, pool)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	defer value.Free(v, pool)
	f, ok := v.(filter.Filter)
	if !ok {
		return fmt.Errorf("%s holds no filter: its type is %q", path, v.Type().Name)
	}
	if _, forgets := f.(filter.Window); forgets {
		fmt.Fprintln(j.Notes, oneline.Escape(path+": it is a window filter, and has gone on forgetting since its export"))
	}
	return j.run(askFilter(f), inputSize)
}

func (j Job) inMapping(path string, inputSize int64) error {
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

func readValue(r io.Reader, isPacked bool, pool *slab.Pool) (value.Value, error) {
	if isPacked {
		content, err := io.ReadAll(r)
		if err != nil {
			return nil, err
		}
		return static.FromBytes(content, pool)
	}
	v, err := exportfile.ReadValue(r, commands.Types(), pool)
	if errors.Is(err, exportfile.ErrNotExported) {
		return nil, errors.New("not a packed or exported filter (winnow pack makes one from a list)")
	}
	return v, err
}

func askFilter(f filter.Filter) input.Ask {
	return func(items [][]byte, found []bool) error {
		f.Contains(items, found, wallClock{})
		return nil
	}
}

type wallClock struct{}

func (wallClock) Now() int64 { return time.Now().UnixMilli() }
