package commands

import (
	"errors"
	"fmt"
	"math/bits"

	"winnow/internal/config"
	"winnow/internal/filter"
	"winnow/internal/filter/counting"
	"winnow/internal/filter/redisbloom"
	"winnow/internal/resp"
	"winnow/internal/value"
	"winnow/store"
)

func countingFamily() family {
	const options = "[ERROR error_rate] [KIND <CUCKOO|BLOOM>] [SEED seed] [EX seconds|PX milliseconds]"
	const insert = "key [CAPACITY capacity] [NOCREATE] " + options + " ITEMS item [item ...]"
	return family{title: "Counting filters", group: "module", types: counting.Types(), commands: []command{
		{name: "cf.reserve", arity: -3, flags: writes | grows, keys: oneKey, run: cfReserve,
			syntax:  "key capacity [BUCKETSIZE bucketsize] [MAXITERATIONS maxiterations] [EXPANSION expansion] " + options,
			summary: "Creates a filter that can count and delete, and always holds its capacity."},
		{name: "cf.add", arity: 3, flags: writes | grows | quick | probes, keys: oneKey, each: cfAdd, syntax: "key item",
			summary: "Adds one more copy of an item. Creates the filter if need be."},
		{name: "cf.addnx", arity: 3, flags: writes | grows | quick | probes, keys: oneKey, each: cfAddNX, syntax: "key item",
			summary: "Adds an item unless the filter already reports it. Creates the filter if need be."},
		{name: "cf.insert", arity: -4, flags: writes | grows | quick, keys: oneKey, run: cfInsert, syntax: insert,
			summary: "Adds one more copy of each item. The options apply only if it creates the filter."},
		{name: "cf.insertnx", arity: -4, flags: writes | grows | quick, keys: oneKey, run: cfInsertNX, syntax: insert,
			summary: "Adds the items that the filter does not report. The options apply only if it creates the filter."},
		{name: "cf.exists", arity: 3, flags: reads | quick | probes, keys: oneKey, each: cfExists, syntax: "key item",
			summary: "Answers whether an item may be in the filter. A no is certain."},
		{name: "cf.mexists", arity: -3, flags: reads | quick | probes, keys: oneKey, run: cfMExists, syntax: "key item [item ...]",
			summary: "Answers for each item whether it may be in the filter."},
		{name: "cf.count", arity: 3, flags: reads | quick | probes, keys: oneKey, each: cfCount, syntax: "key item",
			summary: "Estimates how many copies of an item the filter holds."},
		{name: "cf.del", arity: 3, flags: writes | quick | probes, keys: oneKey, each: cfDel, syntax: "key item",
			summary: "Deletes one copy of an item. Delete only items that were added, or others may be lost."},
		{name: "cf.info", arity: 2, flags: reads, keys: oneKey, run: cfInfo, syntax: "key",
			summary: "Describes a filter with RedisBloom's fields."},
		{name: "cf.stats", arity: 2, flags: reads, keys: oneKey, run: cfStats, syntax: "key",
			summary: "Describes a filter, with its error rate as it is now."},
		{name: "cf.debug", arity: 2, flags: reads, keys: oneKey, run: cfDebug, syntax: "key",
			summary: "Describes a filter in one line."},
		{name: "cf.compact", arity: 2, flags: writes, keys: oneKey, run: cfCompact, syntax: "key",
			summary: "Gives back the memory of layers that deletes have made needless."},
		{name: "cf.clear", arity: 2, flags: writes, keys: oneKey, run: cfClear, syntax: "key",
			summary: "Empties a filter, back to its first size. Keeps its settings and deadline."},
	}}
}

func countingFilter(c *Runner, key []byte, ifAbsent error) (*store.Entry, filter.Counting, error) {
	return lookupFilter[filter.Counting](c, key, filter.CountingName, ifAbsent)
}

// existingCounting takes a key of another type for an absent one.
func existingCounting(c *Runner, key []byte, ifAbsent error) (*store.Entry, filter.Counting, error) {
	e, f, err := countingFilter(c, key, ifAbsent)
	if errors.Is(err, errWrongType) {
		return nil, nil, ifAbsent
	}
	return e, f, err
}

type countingOptions struct {
	filterOptions
	kind                      option[counting.Kind]
	bucketSize, maxIterations option[uint32]
}

// parseShared reads an option that CF.RESERVE and the CF.INSERT commands read alike.
func (o *countingOptions) parseShared(name, arg []byte) (known bool, _ error) {
	switch {
	case is(name, "ERROR"):
		return true, o.parseRate(arg)
	case !is(name, "KIND"):
		return o.filterOptions.parseShared(name, arg)
	case is(arg, "CUCKOO"):
		return true, o.kind.set("KIND", counting.Cuckoo)
	case is(arg, "BLOOM"):
		return true, o.kind.set("KIND", counting.Bloom)
	}
	return true, errors.New("KIND must be CUCKOO or BLOOM")
}

// maxUnreserved is the default of cf-initial-size. Whoever raises that setting expects
// large filters, and has reserved their memory as much as with a capacity in a command.
const maxUnreserved = 1024

// create takes each setting from the options, else the template, else the server's defaults.
func (o *countingOptions) create(c *Runner, key []byte, t config.Template) (*store.Entry, filter.Counting, error) {
	if c.redisLayout() {
		return o.createForRedis(c, key, t)
	}
	cfg := c.engine.host.Config()
	s := counting.Settings{
		Kind: o.kind.value, Capacity: o.capacity.or(t.Capacity, cfg.CFInitialSize), Seed: o.seed.value,
		BucketSize: o.bucketSize.or(cfg.CFBucketSize), MaxIterations: o.maxIterations.or(cfg.CFMaxIterations),
	}
	// RedisBloom's users ask for a lower rate with a smaller bucket, and must not get a higher one here.
	s.Error = o.rate.or(t.Error, min(cfg.CFErrorRate, 2*float64(s.BucketSize)/255))
	if n := o.expansion.or(cfg.CFExpansion); n > 0 && s.Kind == counting.Cuckoo {
		s.Expansion = 1 << bits.Len32(n-1)
	}
	s.StartSmall = !o.capacity.given && t.Capacity == 0 && s.Capacity <= maxUnreserved
	f, err := counting.New(s, c.tx.Pool())
	if err != nil {
		return nil, nil, err
	}
	e, err := c.put(key, f, o.deadline(c, t.Expire.Milliseconds()))
	return e, f, err
}

// open returns the filter to add to, which it may create.
func (o *countingOptions) open(c *Runner, key []byte) (*store.Entry, filter.Counting, error) {
	return openFilter(c, key, filter.CountingName, &o.filterOptions, o.create)
}

// admissible returns how many of n more items keep a filter within cf-max-expansions for certain.
func (a countingAdd) admissible(c *Runner, f filter.Counting, n int) (int, error) {
	if f, ok := f.(*redisbloom.Cuckoo); ok {
		return a.admissibleForRedis(c, f, n)
	}
	s := f.Summary(c.tx)
	switch room := s.Capacity - min(s.Items, s.Capacity); {
	case s.Expansion == 0 || room >= uint64(n):
		return n, nil
	case room > 0:
		return int(room), nil
	case s.Layers >= int(c.engine.host.Config().CFMaxExpansions):
		return 0, filter.ErrMaxLayers
	case s.Layers+1 < int(c.engine.host.Config().CFMaxExpansions)-bits.Len(uint(n)):
		return n, nil // each layer doubles the last, so n items cannot add that many
	}
	return 1, nil
}

func countingRefusal(err error) error {
	switch {
	case errors.Is(err, filter.ErrFull):
		return replyError("Filter is full")
	case errors.Is(err, filter.ErrMaxLayers):
		return replyError("Maximum expansions reached")
	}
	return err
}

func cfReserve(c *Runner, args [][]byte) error {
	var o countingOptions
	if c.replaysRedis() {
		args = optionsAsRedisRead(args, 3, "BUCKETSIZE", "MAXITERATIONS", "EXPANSION")
	}
	err := o.parseReserve(c, args[2], args[3:])
	if err == nil {
		err = requireAbsent(c, args[1], filter.CountingName)
	}
	if err == nil {
		_, _, err = o.create(c, args[1], config.Template{})
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

func (o *countingOptions) parseReserve(c *Runner, capacity []byte, pairs [][]byte) error {
	if len(pairs)%2 != 0 {
		return errArity
	}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		if err := o.parseReservePair(pairs[0], pairs[1]); err != nil {
			return err
		}
	}
	if o.kind.value == counting.Bloom && o.expansion.value > 0 {
		return errors.New("a filter of KIND BLOOM cannot expand")
	}
	return o.parseCapacity(c, capacity, o.bucketSize.or(c.sizes().CFBucketSize), "2 * BUCKETSIZE")
}

func (o *countingOptions) parseCapacity(c *Runner, arg []byte, bucketSize uint32, least string) error {
	n, ok := resp.ParseInt(arg)
	if !ok {
		return errBadCapacity
	}
	if n < 2*int64(bucketSize) || n > c.capacityLimit() {
		return replyError(fmt.Sprintf("Capacity must be in the range [%s, %d]", least, c.capacityLimit()))
	}
	return o.capacity.set("CAPACITY", uint64(n))
}

func (o *countingOptions) parseReservePair(name, arg []byte) error {
	known, err := o.parseShared(name, arg)
	switch {
	case known:
		return err
	case is(name, "BUCKETSIZE"):
		return parseRanged(&o.bucketSize, "BUCKETSIZE", arg, 1, 255)
	case is(name, "MAXITERATIONS"):
		return parseRanged(&o.maxIterations, "MAXITERATIONS", arg, 1, 65535)
	case is(name, "EXPANSION"):
		return parseRanged(&o.expansion, "EXPANSION", arg, 0, maxExpansion)
	}
	return errUnknownOption(name)
}

func parseRanged(o *option[uint32], name string, arg []byte, low, high int64) error {
	n, ok := resp.ParseInt(arg)
	if !ok {
		return replyError("Couldn't parse " + name)
	}
	if n < low || n > high {
		return replyError(fmt.Sprintf("%s: value must be in the range [%d, %d]", name, low, high))
	}
	return o.set(name, uint32(n))
}

// A countingAdd says how one of the four adding commands adds and answers.
type countingAdd struct {
	onlyNew bool
	insert  bool // it answers with one array, in which a full filter is no error
}

func cfAdd(c *Runner, key []byte, items [][]byte) error {
	return countingAdd{}.run(c, new(countingOptions), key, items)
}

func cfAddNX(c *Runner, key []byte, items [][]byte) error {
	return countingAdd{onlyNew: true}.run(c, new(countingOptions), key, items)
}

func cfInsert(c *Runner, args [][]byte) error { return countingAdd{insert: true}.parseAndRun(c, args) }

func cfInsertNX(c *Runner, args [][]byte) error {
	return countingAdd{insert: true, onlyNew: true}.parseAndRun(c, args)
}

func (a countingAdd) parseAndRun(c *Runner, args [][]byte) error {
	var o countingOptions
	rest := args[2:]
	if c.replaysRedis() {
		rest = insertAsRedisRead(rest, cuckooKeyword)
	}
	items, err := o.parseInsert(rest, func([]byte) bool { return false }, func(name, arg []byte) error {
		if known, err := o.parseShared(name, arg); known {
			return err
		}
		if !is(name, "CAPACITY") {
			return errUnknownArgument
		}
		return o.parseCapacity(c, arg, c.sizes().CFBucketSize, "cf-bucket-size * 2")
	})
	if err != nil {
		return err
	}
	return a.run(c, &o, args[1], items)
}

func (a countingAdd) run(c *Runner, o *countingOptions, key []byte, items [][]byte) error {
	e, f, err := o.open(c, key)
	if err != nil {
		return err
	}
	if a.insert {
		if f, ok := f.(*redisbloom.Cuckoo); ok && c.spareLayers(f) == 0 {
			return countingRefusal(filter.ErrMaxLayers)
		}
		c.out.Array(len(items))
	}
	for size := len(items); len(items) > 0; {
		added, refusal := a.add(c, e, f, items[:min(size, len(items))])
		a.answer(c, added)
		items = items[len(added):]
		if refusal != nil {
			a.refuse(c, refusal)
			items = items[1:]
			size = 1 // most of the rest will be refused too
		}
	}
	return nil
}

func (a countingAdd) add(c *Runner, e *store.Entry, f filter.Counting, items [][]byte) (added []bool, err error) {
	n, err := a.admissible(c, f, len(items))
	items = items[:n]
	if err != nil {
		return nil, err
	}
	if a.onlyNew {
		return c.addNew(e, f, items)
	}
	c.tx.Update(e, func(edit *value.Edit) {
		n, err = f.Add(items, edit)
		added = c.results(n)
	})
	for i := range added {
		added[i] = true
	}
	return added, err
}

// answer writes booleans, except for CF.INSERTNX, which has integers in RESP3 too.
func (a countingAdd) answer(c *Runner, added []bool) {
	v3 := c.out.V3
	c.out.V3 = v3 && (!a.insert || !a.onlyNew)
	c.out.Bools(added...)
	c.out.V3 = v3
}

func (a countingAdd) refuse(c *Runner, err error) {
	switch {
	case !a.insert || !errors.Is(err, filter.ErrFull):
		c.fail(countingRefusal(err))
	case c.out.V3 && !a.onlyNew:
		c.out.Bools(false)
	default:
		c.out.Int(-1)
	}
}

func cfExists(c *Runner, key []byte, items [][]byte) error {
	return writeContains[filter.Counting](c, key, filter.CountingName, items, false)
}

func cfMExists(c *Runner, args [][]byte) error {
	return writeContains[filter.Counting](c, args[1], filter.CountingName, args[2:], true)
}

func cfStats(c *Runner, args [][]byte) error {
	return writeStats[filter.Counting](c, args[1], filter.CountingName)
}

func cfClear(c *Runner, args [][]byte) error {
	return clearFilter[filter.Counting](c, args[1], filter.CountingName)
}

func cfCount(c *Runner, key []byte, items [][]byte) error {
	e, f, err := existingCounting(c, key, nil)
	if err != nil {
		return err
	}
	for _, item := range items {
		if e == nil {
			c.out.Int(0)
		} else {
			c.out.Uint(f.Count(item))
		}
	}
	return nil
}

func cfDel(c *Runner, key []byte, items [][]byte) error {
	e, f, err := existingCounting(c, key, replyError("Not found"))
	if err != nil {
		return err
	}
	deleted := c.results(len(items))
	c.tx.Update(e, func(edit *value.Edit) { f.Delete(items, deleted, edit) })
	c.out.Bools(deleted...)
	return nil
}

func cfCompact(c *Runner, args [][]byte) error {
	e, f, err := existingCounting(c, args[1], replyError("Cuckoo filter was not found"))
	if err != nil {
		return err
	}
	c.tx.Update(e, f.Compact)
	c.out.OK()
	return nil
}

func cfInfo(c *Runner, args [][]byte) error {
	_, f, err := countingFilter(c, args[1], errNotFound)
	if err != nil {
		return err
	}
	s := f.Summary(c.tx)
	d := f.Details()
	c.writeFields(
		field{"Size", uint64(value.Size(f))}, field{"Number of buckets", d.Buckets}, field{"Number of filters", uint64(s.Layers)},
		field{"Number of items inserted", s.Items}, field{"Number of items deleted", d.Deletes},
		field{"Bucket size", uint64(d.BucketSize)}, field{"Expansion rate", uint64(s.Expansion)},
		field{"Max iterations", uint64(d.MaxIterations)})
	return nil
}

func cfDebug(c *Runner, args [][]byte) error {
	_, f, err := countingFilter(c, args[1], errNotFound)
	if err != nil {
		return err
	}
	s := f.Summary(c.tx)
	d := f.Details()
	c.out.String(fmt.Sprintf("bktsize:%d buckets:%d items:%d deletes:%d filters:%d max_iterations:%d expansion:%d",
		d.BucketSize, d.Buckets, s.Items, d.Deletes, s.Layers, d.MaxIterations, s.Expansion))
	return nil
}
