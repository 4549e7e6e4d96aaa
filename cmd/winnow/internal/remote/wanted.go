package remote

import (
	"cmp"
	"fmt"
	"time"

	"winnow/internal/filter"
)

// Wanted names a filter, and says how to make it if it is not there.
// A setting that is zero is left to the server's templates and defaults.
type Wanted struct {
	Key      string
	Counting bool
	Capacity uint64
	Error    float64
	Window   time.Duration // It must be whole seconds.
	TTL      time.Duration
	Keep     bool // An add does not renew an item that a window filter holds.

	mustExist bool // An add fails if the filter is not there, and does not make it.
}

// HasSettings reports whether anything is said about how to make the filter.
func (w Wanted) HasSettings() bool {
	return w.Capacity != 0 || w.Error != 0 || w.Window != 0 || w.TTL != 0
}

// checkType refuses a filter of the other family. typeName is the answer of TYPE.
// Any other type is left to the server, which may have its own name for filters.
func (w Wanted) checkType(typeName string) error {
	switch {
	case typeName == filter.CountingName && !w.Counting:
		return fmt.Errorf("%q is a counting filter, not a standard one", w.Key)
	case typeName == filter.StandardName && w.Counting:
		return fmt.Errorf("%q is a standard filter, not a counting one", w.Key)
	}
	return nil
}

// absent is what TYPE answers for a key that is not there.
const absent = "none"

// insertCommand returns the arguments that go before a batch's items. Every batch
// carries the settings, so that a key that expires midway comes back with them.
func (w Wanted) insertCommand() []string {
	args := []string{"BF.INSERT", w.Key}
	if w.Counting {
		args[0] = "CF.INSERT"
	}
	if w.Keep {
		args = append(args, "KEEP")
	}
	if w.mustExist {
		return append(args, "NOCREATE", "ITEMS")
	}
	if w.Capacity != 0 {
		args = append(args, "CAPACITY", fmt.Sprint(w.Capacity))
	}
	args = w.appendError(args)
	args = w.appendTimes(args)
	return append(args, "ITEMS")
}

func (w Wanted) reserveCommand() []string {
	const defaultError = 0.01
	args := []string{"BF.RESERVE", w.Key, fmt.Sprint(cmp.Or(w.Error, defaultError)), fmt.Sprint(w.Capacity)}
	if w.Counting {
		args = w.appendError([]string{"CF.RESERVE", w.Key, fmt.Sprint(w.Capacity)})
	}
	return w.appendTimes(args)
}

func (w Wanted) appendError(args []string) []string {
	if w.Error == 0 {
		return args
	}
	return append(args, "ERROR", fmt.Sprint(w.Error))
}

func (w Wanted) appendTimes(args []string) []string {
	if w.Window != 0 {
		args = append(args, "WINDOW", fmt.Sprint(int64(w.Window/time.Second)))
	}
	if w.TTL != 0 {
		args = append(args, "PX", fmt.Sprint(w.TTL.Milliseconds()))
	}
	return args
}
