package commands

import (
	"fmt"
	"slices"

	"winnow/internal/config"
	"winnow/internal/filter"
	"winnow/internal/filter/counting"
	"winnow/internal/filter/redisbloom"
	"winnow/store"
)

// This file holds what the BF and CF commands do for filters in RedisBloom's layouts.

const maxRedisCapacity = 1 << 30

// capacityLimit returns the greatest capacity that a command may give.
func (c *Runner) capacityLimit() int64 {
	if c.redisLayout() {
		return maxRedisCapacity
	}
	return maxCapacity
}

// checkForRedis refuses what RedisBloom would ignore, or take for something else.
func (o *filterOptions) checkForRedis(t config.Template) error {
	switch {
	case o.seed.given:
		return errNotInRedis("a filter with a SEED")
	case o.lifetimeMs.given:
		return errNotInRedis("a filter's EX or PX: use EXPIRE")
	case t.Capacity > maxRedisCapacity:
		return errNotInRedis(fmt.Sprintf("a template's capacity above %d", maxRedisCapacity))
	}
	return nil
}

// createForRedis is create, for the filter that RedisBloom would make.
func (o *bloomOptions) createForRedis(c *Runner, key []byte, t config.Template) (*store.Entry, filter.Standard, error) {
	if o.windowMs.given || t.Window != 0 {
		return nil, nil, errNotInRedis("a window filter")
	}
	if err := o.checkForRedis(t); err != nil {
		return nil, nil, err
	}
	cfg := c.sizes()
	f, err := redisbloom.NewBloom(redisbloom.BloomSettings{
		Capacity: o.capacity.or(t.Capacity, cfg.BFInitialSize), Error: o.rate.or(t.Error, cfg.BFErrorRate),
		Expansion: o.expansion.or(cfg.BFExpansion),
		// Where the default is never to grow, RedisBloom's BF.INSERT keeps to that whatever its EXPANSION.
		Fixed: o.nonScaling || cfg.BFExpansion == 0 && c.cmd.name == "bf.insert",
	}, c.tx.Pool())
	if err != nil {
		return nil, nil, err
	}
	e, err := c.put(key, f, o.deadline(c, t.Expire.Milliseconds()))
	return e, f, err
}

// createForRedis is create, for the filter that RedisBloom would make.
func (o *countingOptions) createForRedis(c *Runner, key []byte, t config.Template) (*store.Entry, filter.Counting, error) {
	switch {
	case o.kind.value == counting.Bloom:
		return nil, nil, errNotInRedis("a filter of KIND BLOOM")
	case o.rate.given || t.Error != 0:
		return nil, nil, errNotInRedis("a cuckoo filter that keeps an error rate")
	}
	if err := o.checkForRedis(t); err != nil {
		return nil, nil, err
	}
	cfg := c.sizes()
	f, err := redisbloom.NewCuckoo(redisbloom.CuckooSettings{
		Capacity:      o.capacity.or(t.Capacity, cfg.CFInitialSize),
		BucketSize:    uint16(o.bucketSize.or(cfg.CFBucketSize)),
		MaxIterations: uint16(o.maxIterations.or(cfg.CFMaxIterations)),
		Expansion:     uint16(o.expansion.or(cfg.CFExpansion)),
	}, c.tx.Pool())
	if err != nil {
		return nil, nil, err
	}
	e, err := c.put(key, f, o.deadline(c, t.Expire.Milliseconds()))
	return e, f, err
}

// spareLayers returns how far a filter is from cf-max-expansions. RedisBloom refuses
// a command that finds none to spare, and lets any other add as many as it needs.
func (c *Runner) spareLayers(f *redisbloom.Cuckoo) int {
	if c.replaysRedis() {
		return 1 // Redis passes on no command that it has refused for this
	}
	return max(0, int(c.engine.host.Config().CFMaxExpansions)-int(f.Header().Layers))
}

// admissibleForRedis is admissible. In a batch each item is a command, and adds one layer at most.
func (a countingAdd) admissibleForRedis(c *Runner, f *redisbloom.Cuckoo, n int) (int, error) {
	if a.insert {
		return n, nil
	}
	spare := c.spareLayers(f)
	if spare == 0 {
		return 0, filter.ErrMaxLayers
	}
	return min(n, spare), nil
}

// optionsAsRedisRead returns the arguments of a RESERVE or MERGE command that RedisBloom has
// accepted, with only the options that it heeded: the first of each name, wherever it
// stands. The first fixed arguments are no options.
func optionsAsRedisRead(args [][]byte, fixed int, names ...string) [][]byte {
	read := slices.Clone(args[:fixed])
	for _, name := range names {
		i := indexOfKeyword(args[fixed:], name)
		if i >= 0 && fixed+i+1 < len(args) {
			read = append(read, args[fixed+i], args[fixed+i+1])
		}
	}
	return read
}

func indexOfKeyword(args [][]byte, name string) int {
	return slices.IndexFunc(args, func(arg []byte) bool { return is(arg, name) })
}

// insertAsRedisRead returns the options and items of an INSERT command that RedisBloom has
// accepted, as it read them: keyword tells each option by its first letters, and the last one wins.
func insertAsRedisRead(args [][]byte, keyword func(letters [3]byte) (name string, takesValue bool)) [][]byte {
	var read [][]byte
	for ; len(args) > 1; args = args[1:] {
		var letters [3]byte
		copy(letters[:], args[0])
		for i := range letters {
			letters[i] |= 'a' - 'A'
		}
		name, takesValue := keyword(letters)
		switch {
		case name == "ITEMS":
			return append(append(read, []byte(name)), args[1:]...)
		case !takesValue:
			read = append(read, []byte(name))
			continue
		}
		args = args[1:]
		if i := indexOfKeyword(read, name); i >= 0 {
			read[i+1] = args[0]
		} else {
			read = append(read, []byte(name), args[0])
		}
	}
	return read
}

func bloomKeyword(letters [3]byte) (name string, takesValue bool) {
	switch {
	case letters[0] == 'e' && letters[1] == 'r':
		return "ERROR", true
	case letters[0] == 'e':
		return "EXPANSION", true
	case letters[0] == 'n' && letters[2] != 'c':
		return "NONSCALING", false
	}
	return cuckooKeyword(letters)
}

func cuckooKeyword(letters [3]byte) (name string, takesValue bool) {
	switch letters[0] {
	case 'c':
		return "CAPACITY", true
	case 'n':
		return "NOCREATE", false
	case 'i':
		return "ITEMS", false
	}
	return "UNKNOWN", false
}
