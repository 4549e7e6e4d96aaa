package commands

import (
	"slices"

	"winnow/internal/value"
	"winnow/store"
)

// This file holds what the families of sketches share.

// sketchSyntax is that of sketchOptions.
const sketchSyntax = " [WINDOW seconds] [EX seconds|PX milliseconds]"

// sketchOptions are the options of a new Count-Min sketch or top-k list.
type sketchOptions struct {
	windowMs option[int64]
	lifetime filterOptions // only EX and PX
}

func isSketchOption(arg []byte) bool { return is(arg, "WINDOW") || is(arg, "EX") || is(arg, "PX") }

// cutSketchOptions splits a command's arguments where its options begin, which is after the
// required ones. Others that are left over stay in head, and so get RedisBloom's error.
func cutSketchOptions(args [][]byte, required int) (head, options [][]byte) {
	i := slices.IndexFunc(args[required:], isSketchOption)
	if i < 0 {
		return args, nil
	}
	return args[:required+i], args[required+i:]
}

func parseSketchOptions(c *Runner, args [][]byte) (o sketchOptions, _ error) {
	err := eachOption(args, func(name, arg []byte) error {
		if is(name, "WINDOW") {
			return parseWindow(&o.windowMs, arg)
		}
		return parseSketchLifetime(&o.lifetime, name, arg)
	})
	switch {
	case err != nil || !c.redisLayout():
		return o, err
	case o.windowMs.given:
		return o, errNotInRedis("a sketch with a WINDOW")
	case o.lifetime.lifetimeMs.given:
		return o, errNotInRedis("a sketch's EX or PX: use EXPIRE")
	}
	return o, nil
}

// parseSketchLifetime reads EX or PX, and refuses any other option.
func parseSketchLifetime(o *filterOptions, name, arg []byte) error {
	switch {
	case is(name, "EX"):
		return o.parseLifetime(arg, 1000)
	case is(name, "PX"):
		return o.parseLifetime(arg, 1)
	}
	return errSyntax
}

// eachOption gives parse each keyword of args with the argument after it.
func eachOption(args [][]byte, parse func(name, arg []byte) error) error {
	for ; len(args) > 1; args = args[2:] {
		if err := parse(args[0], args[1]); err != nil {
			return err
		}
	}
	if len(args) > 0 {
		return errSyntax
	}
	return nil
}

// A windowed sketch counts only the events of the latest window.
type windowed interface {
	value.Timed
	WindowMs() int64
}

// asksForWindow reads the arguments of CMS.INFO and TOPK.INFO. The window
// is not among their usual fields, as some clients fail on a field that they do not know.
func asksForWindow(args [][]byte) (bool, error) {
	if len(args) == 3 && is(args[2], "WINDOW") {
		return true, nil
	}
	if len(args) != 2 {
		return false, errArity
	}
	return false, nil
}

// windowSeconds returns the window of a sketch, or 0 if it never forgets.
func windowSeconds(sketch value.Value) int64 {
	if w, ok := sketch.(windowed); ok {
		return w.WindowMs() / 1000
	}
	return 0
}

// mergeIntoNewSketch sets a key to an empty value that then takes in the sources, and
// comes to that size. It asks for room first, so that a refusal makes no key.
func mergeIntoNewSketch(c *Runner, key []byte, empty value.Merger, sources []*store.Entry, size int64) error {
	const entrySize = 128 // more than the keyspace charges for a key, apart from its name
	if err := c.tx.Pool().Room(size + entrySize + int64(len(key))); err != nil {
		return err
	}
	dest, err := c.put(key, empty, 0)
	if err != nil {
		return err
	}
	err = c.tx.Merge(dest, nil, sources)
	if err != nil {
		c.tx.Delete(dest) // another client took the room meanwhile
	}
	return err
}
