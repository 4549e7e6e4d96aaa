package commands

import (
	"errors"
	"fmt"
	"math"
	"strconv"

	"winnow/internal/config"
	"winnow/internal/resp"
)

// An option is a setting that a command may or may not give.
type option[T comparable] struct {
	value T
	given bool
}

// set refuses a second value that differs from the first.
func (o *option[T]) set(name string, v T) error {
	if o.given && o.value != v {
		return fmt.Errorf("%s is given twice, with different values", name)
	}
	o.value = v
	o.given = true
	return nil
}

// or returns the value if it was given, and else the first of fallbacks that is not zero.
func (o option[T]) or(fallbacks ...T) T {
	if o.given {
		return o.value
	}
	var zero T
	for _, v := range fallbacks {
		if v != zero {
			return v
		}
	}
	return zero
}

// filterOptions are the options that both families take for a new filter.
type filterOptions struct {
	capacity   option[uint64]
	rate       option[float64]
	expansion  option[uint32]
	seed       option[uint64]
	lifetimeMs option[int64]
	noCreate   bool
}

// parseShared reads an option that means the same in every command that creates a filter.
func (o *filterOptions) parseShared(name, arg []byte) (known bool, _ error) {
	switch {
	case is(name, "SEED"):
		seed, err := strconv.ParseUint(string(clip(arg)), 10, 64)
		if err != nil {
			return true, errors.New("SEED must be a whole number from 0 to 18446744073709551615")
		}
		return true, o.seed.set("SEED", seed)
	case is(name, "EX"):
		return true, o.parseLifetime(arg, 1000)
	case is(name, "PX"):
		return true, o.parseLifetime(arg, 1)
	}
	return false, nil
}

func (o *filterOptions) parseLifetime(arg []byte, unitMs int64) error {
	n, ok := resp.ParseInt(arg)
	switch {
	case !ok || n <= 0 || n > math.MaxInt64/2/unitMs:
		return errors.New("invalid expire time: EX and PX take a positive whole number")
	case o.lifetimeMs.given:
		return errors.New("give one EX or one PX, not two")
	}
	return o.lifetimeMs.set("EX", n*unitMs)
}

func (o *filterOptions) parseRate(arg []byte) error {
	rate, ok := resp.ParseFloat(arg)
	if !ok || rate <= 0 || rate >= 1 {
		return errBadErrorRate
	}
	return o.rate.set("ERROR", rate)
}

// deadline returns when a filter created now expires, or 0 for never.
func (o *filterOptions) deadline(c *Runner, fallbackMs int64) int64 {
	if lifetime := o.lifetimeMs.or(fallbackMs); lifetime > 0 {
		return c.tx.Now() + lifetime
	}
	return 0
}

// parseInsert reads the options of an INSERT command and returns its items.
// It offers each keyword that it does not know to flag, which reports whether that is
// a keyword without a value. If not, pair gets the keyword and the argument after it.
func (o *filterOptions) parseInsert(args [][]byte, flag func(name []byte) bool, pair func(name, arg []byte) error) (items [][]byte, _ error) {
	for ; len(args) > 1; args = args[1:] {
		name := args[0]
		if is(name, "ITEMS") {
			return args[1:], nil
		}
		if is(name, "NOCREATE") {
			o.noCreate = true
			continue
		}
		if known := flag(name); known {
			continue
		}
		if err := pair(name, args[1]); err != nil {
			return nil, err
		}
		args = args[1:]
	}
	return nil, errArity
}

// template returns the template for a filter that a first add is about to create.
// It is empty if none matches the key. The error says why the filter may not be created.
func (o *filterOptions) template(c *Runner, key []byte) (config.Template, error) {
	cfg := c.engine.host.Config()
	t := cfg.Template(key)
	switch {
	case o.noCreate:
		return config.Template{}, errNotFound
	case c.replaysRedis():
		return config.Template{}, nil
	case t != nil:
		return *t, nil
	case !cfg.AutoCreate && !o.capacity.given:
		return config.Template{}, errNoAutoCreate
	}
	return config.Template{}, nil
}
