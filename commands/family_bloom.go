package commands

import (
	"errors"
	"fmt"
	"slices"

	"winnow/internal/config"
	"winnow/internal/filter"
	"winnow/internal/filter/bloom"
	"winnow/internal/filter/static"
	"winnow/internal/filter/window"
	"winnow/internal/resp"
	"winnow/internal/value"
	"winnow/store"
)

func bloomFamily() family {
	const options = "[EXPANSION expansion] [NONSCALING] [WINDOW seconds] [SEED seed] [EX seconds|PX milliseconds]"
	return family{title: "Standard filters", group: "module", types: []*value.Type{bloom.FilterType, bloom.OverflowingType, bloom.UnreservedType, bloom.WindowType, window.Type, static.Type}, commands: []command{
		{name: "bf.reserve", arity: -4, flags: writes | grows, keys: oneKey, run: bfReserve, syntax: "key error_rate capacity " + options,
			summary: "Creates a filter that keeps an error rate, sized for a capacity."},
		{name: "bf.add", arity: 3, flags: writes | grows | quick | probes, keys: oneKey, each: bfAdd, syntax: "key item",
			summary: "Adds an item, and answers whether it was new. Creates the filter if need be."},
		{name: "bf.madd", arity: -3, flags: writes | grows | quick | probes, keys: oneKey, run: bfMAdd, syntax: "key item [item ...]",
			summary: "Adds items, and answers for each whether it was new. Creates the filter if need be."},
		{name: "bf.insert", arity: -4, flags: writes | grows | quick, keys: oneKey, run: bfInsert,
			syntax:  "key [CAPACITY capacity] [ERROR error_rate] [NOCREATE] [KEEP] " + options + " ITEMS item [item ...]",
			summary: "Adds items. With KEEP, a window filter does not renew those that it holds. The other options apply only if it creates the filter."},
		{name: "bf.exists", arity: 3, flags: reads | quick | probes, keys: oneKey, each: bfExists, syntax: "key item",
			summary: "Answers whether an item may have been added. A no is certain."},
		{name: "bf.mexists", arity: -3, flags: reads | quick | probes, keys: oneKey, run: bfMExists, syntax: "key item [item ...]",
			summary: "Answers for each item whether it may have been added."},
		{name: "bf.card", arity: 2, flags: reads, keys: oneKey, run: bfCard, syntax: "key",
			summary: "Estimates the number of distinct items in a filter."},
		{name: "bf.info", arity: -2, flags: reads, keys: oneKey, run: bfInfo, syntax: "key [CAPACITY|SIZE|FILTERS|ITEMS|EXPANSION|ERROR]",
			summary: "Describes a filter with RedisBloom's fields."},
		{name: "bf.stats", arity: 2, flags: reads, keys: oneKey, run: bfStats, syntax: "key",
			summary: "Describes a filter, with its error rate as it is now."},
		{name: "bf.debug", arity: 2, flags: reads, keys: oneKey, run: bfDebug, syntax: "key",
			summary: "Describes each layer of a filter."},
		{name: "bf.clear", arity: 2, flags: writes, keys: oneKey, run: bfClear, syntax: "key",
			summary: "Empties a filter, back to its first size. Keeps its settings and deadline."},
		{name: "bf.merge", arity: -3, flags: writes | grows, keys: allKeys, scratch: perSource, run: bfMerge, syntax: "destination source [source ...]",
			summary: "Makes a filter the union of itself and others with the same settings. Creates it if need be."},
	}}
}

func standardFilter(c *Runner, key []byte, ifAbsent error) (*store.Entry, filter.Standard, error) {
	return lookupFilter[filter.Standard](c, key, filter.StandardName, ifAbsent)
}

type bloomOptions struct {
	filterOptions
	windowMs   option[int64]
	nonScaling bool
	keep       bool
}

func (o *bloomOptions) parseFlag(name []byte) (known bool) {
	if !is(name, "NONSCALING") {
		return false
	}
	o.nonScaling = true
	return true
}

// parseShared reads an option that BF.RESERVE and BF.INSERT read alike.
func (o *bloomOptions) parseShared(name, arg []byte) (known bool, _ error) {
	if !is(name, "WINDOW") {
		return o.filterOptions.parseShared(name, arg)
	}
	return true, parseWindow(&o.windowMs, arg)
}

func parseWindow(windowMs *option[int64], arg []byte) error {
	seconds, ok := resp.ParseInt(arg)
	if !ok || seconds <= 0 || seconds > bloom.MaxWindowMs/1000 {
		return fmt.Errorf("WINDOW must be a whole number of seconds from 1 to %d", bloom.MaxWindowMs/1000)
	}
	return windowMs.set("WINDOW", 1000*seconds)
}

func (o *bloomOptions) check() error {
	if o.nonScaling && o.expansion.value > 0 {
		return replyError("Nonscaling filters cannot expand")
	}
	return nil
}

// create takes each setting from the options, else the template, else the server's defaults.
func (o *bloomOptions) create(c *Runner, key []byte, t config.Template) (*store.Entry, filter.Standard, error) {
	if c.redisLayout() {
		return o.createForRedis(c, key, t)
	}
	cfg := c.engine.host.Config()
	s := bloom.Settings{Capacity: o.capacity.or(t.Capacity, cfg.BFInitialSize), Error: o.rate.or(t.Error, cfg.BFErrorRate), Seed: o.seed.value}
	if !o.nonScaling {
		s.Expansion = o.expansion.or(cfg.BFExpansion)
	}
	var f filter.Standard
	var err error
	windowMs := o.windowMs.or(t.Window.Milliseconds())
	reserved := o.capacity.given || t.Capacity != 0 || cfg.BFInitialSize != config.DefaultBFInitialSize
	switch {
	case windowMs > 0:
		f, err = newWindow(s, windowMs, t.ExpireIdle, c.tx.Pool())
	case !reserved && s.Expansion > 0:
		f, err = bloom.NewUnreserved(s)
	default:
		s.Overflows = true
		f, err = bloom.New(s, c.tx.Pool())
	}
	if err != nil {
		return nil, nil, err
	}
	e, err := c.put(key, f, o.deadline(c, t.Expire.Milliseconds()))
	return e, f, err
}

// open returns the filter to add to, which it may create.
func (o *bloomOptions) open(c *Runner, key []byte) (*store.Entry, filter.Standard, error) {
	return openFilter(c, key, filter.StandardName, &o.filterOptions, o.create)
}

func bfReserve(c *Runner, args [][]byte) error {
	var o bloomOptions
	if c.replaysRedis() {
		o.nonScaling = indexOfKeyword(args, "NONSCALING") >= 0 // even as the key's name
		args = optionsAsRedisRead(args, 4, "EXPANSION")
	}
	if err := o.parseReserve(args[2], args[3], args[4:], c.capacityLimit()); err != nil {
		return err
	}
	if err := requireAbsent(c, args[1], filter.StandardName); err != nil {
		return err
	}
	if _, _, err := o.create(c, args[1], config.Template{}); err != nil {
		return err
	}
	c.out.OK()
	return nil
}

func (o *bloomOptions) parseReserve(rateArg, capacityArg []byte, rest [][]byte, capacityLimit int64) error {
	rate, rateOK := resp.ParseFloat(rateArg)
	capacity, capacityOK := resp.ParseInt(capacityArg)
	switch {
	case !rateOK:
		return errors.New("bad error rate")
	case rate <= 0 || rate >= 1:
		return errors.New("error rate must be in the range (0.000000, 1.000000)")
	case !capacityOK:
		return errors.New("bad capacity")
	case capacity < 1 || capacity > capacityLimit:
		return fmt.Errorf("capacity must be in the range [1, %d]", capacityLimit)
	}
	o.rate = option[float64]{value: rate, given: true}
	o.capacity = option[uint64]{value: uint64(capacity), given: true}
	for ; len(rest) > 0; rest = rest[1:] {
		if known := o.parseFlag(rest[0]); known {
			continue
		}
		if err := o.parseReservePair(rest); err != nil {
			return err
		}
		rest = rest[1:]
	}
	return o.check()
}

func (o *bloomOptions) parseReservePair(args [][]byte) error {
	name := args[0]
	var arg []byte
	if len(args) > 1 {
		arg = args[1]
	}
	if known, err := o.parseShared(name, arg); known {
		return err
	}
	n, ok := resp.ParseInt(arg)
	switch {
	case !is(name, "EXPANSION"):
		return errUnknownOption(name)
	case len(args) == 1:
		return errors.New("no expansion")
	case !ok:
		return errors.New("bad expansion")
	case n < 0 || n > maxExpansion:
		return fmt.Errorf("expansion must be in the range [0, %d]", maxExpansion)
	default:
		return o.expansion.set("EXPANSION", uint32(n))
	}
}

func errUnknownOption(name []byte) error { return fmt.Errorf("unknown option '%s'", clip(name)) }

func bfInsert(c *Runner, args [][]byte) error {
	var o bloomOptions
	rest := args[2:]
	if c.replaysRedis() {
		rest = insertAsRedisRead(rest, bloomKeyword)
	}
	items, err := o.parseInsert(rest, o.parseInsertFlag, o.parseInsertPair)
	if err != nil {
		return err
	}
	if o.capacity.value > maxRedisCapacity && c.redisLayout() {
		return errBadCapacity
	}
	if err := o.check(); err != nil && !c.replaysRedis() {
		return err
	}
	return o.addAll(c, args[1], items)
}

func (o *bloomOptions) parseInsertPair(name, arg []byte) error {
	if known, err := o.parseShared(name, arg); known {
		return err
	}
	n, ok := resp.ParseInt(arg)
	switch {
	case is(name, "ERROR"):
		return o.parseRate(arg)
	case is(name, "CAPACITY"):
		if !ok || n < 1 || n > maxCapacity {
			return errBadCapacity
		}
		return o.capacity.set("CAPACITY", uint64(n))
	case is(name, "EXPANSION"):
		if !ok || n < 0 || n > maxExpansion {
			return replyError("Bad expansion")
		}
		return o.expansion.set("EXPANSION", uint32(n))
	}
	return errUnknownArgument
}

func bfMAdd(c *Runner, args [][]byte) error { return new(bloomOptions).addAll(c, args[1], args[2:]) }

// addAll adds items and answers with an array. If an item does not fit, its error is
// the last element, and the items after it are not tried.
func (o *bloomOptions) addAll(c *Runner, key []byte, items [][]byte) error {
	e, f, err := o.open(c, key)
	if err != nil {
		return err
	}
	added, err := o.add(c, e, f, items)
	if errors.Is(err, filter.ErrReadOnly) {
		return err
	}
	c.out.Array(min(len(added)+1, len(items)))
	c.out.Bools(added...)
	if err != nil {
		c.fail(bloomRefusal(err))
	}
	return nil
}

// bloomRefusal puts the refusal of a full filter in RedisBloom's words.
func bloomRefusal(err error) error {
	if errors.Is(err, filter.ErrFull) {
		return replyError("ERR non scaling filter is full")
	}
	return err
}

// bfAdd runs a batch of BF.ADD commands, one for each item. So a refused item does
// not stop those after it.
func bfAdd(c *Runner, key []byte, items [][]byte) error {
	e, f, err := new(bloomOptions).open(c, key)
	if err != nil {
		return err
	}
	for len(items) > 0 {
		added, refusal := c.addNew(e, f, items)
		c.out.Bools(added...)
		items = items[len(added):]
		if refusal != nil {
			c.fail(bloomRefusal(refusal))
			items = items[1:]
		}
	}
	return nil
}

func bfExists(c *Runner, key []byte, items [][]byte) error {
	return writeContains[filter.Standard](c, key, filter.StandardName, items, false)
}

func bfMExists(c *Runner, args [][]byte) error {
	return writeContains[filter.Standard](c, args[1], filter.StandardName, args[2:], true)
}

func bfStats(c *Runner, args [][]byte) error {
	return writeStats[filter.Standard](c, args[1], filter.StandardName)
}

func bfClear(c *Runner, args [][]byte) error {
	return clearFilter[filter.Standard](c, args[1], filter.StandardName)
}

func bfCard(c *Runner, args [][]byte) error {
	e, f, err := standardFilter(c, args[1], nil)
	switch {
	case err != nil:
		return err
	case e == nil:
		c.out.Int(0)
	default:
		c.out.Uint(f.Summary(c.tx).Items)
	}
	return nil
}

func bfInfo(c *Runner, args [][]byte) error {
	if len(args) > 3 {
		return errArity
	}
	_, f, err := standardFilter(c, args[1], errNotFound)
	if err != nil {
		return err
	}
	s := f.Summary(c.tx)
	if len(args) == 3 && is(args[2], "ERROR") {
		// This field is Valkey's, which answers with the bare number.
		c.out.Float(s.ErrorTarget)
		return nil
	}
	fields := []field{
		{"Capacity", s.Capacity}, {"Size", uint64(value.Size(f))}, {"Number of filters", uint64(s.Layers)},
		{"Number of items inserted", s.Items}, {"Expansion rate", uint64(s.Expansion)},
	}
	if len(args) == 3 {
		i := slices.IndexFunc([]string{"CAPACITY", "SIZE", "FILTERS", "ITEMS", "EXPANSION"}, func(k string) bool { return is(args[2], k) })
		if i < 0 {
			return replyError("Invalid information value")
		}
		fields = fields[i : i+1]
	}
	writeBloomInfo(&c.out, fields)
	return nil
}

// writeBloomInfo writes fields as RedisBloom does: in RESP2 a lone field has no name,
// and the expansion of a filter that never grows is a null.
func writeBloomInfo(w *resp.Writer, fields []field) {
	withNames := len(fields) > 1 || w.V3
	if withNames {
		w.Map(len(fields))
	} else {
		w.Array(1)
	}
	for _, f := range fields {
		if withNames {
			w.Status(f.name)
		}
		if f == (field{"Expansion rate", 0}) {
			w.Null()
		} else {
			w.Uint(f.value)
		}
	}
}

func bfDebug(c *Runner, args [][]byte) error {
	_, f, err := standardFilter(c, args[1], errNotFound)
	if err != nil {
		return err
	}
	lines := []string{fmt.Sprintf("size:%d", f.Summary(c.tx).Items)}
	for _, l := range f.Layers() {
		lines = append(lines, fmt.Sprintf("bytes:%d bits:%d hashes:%d hashwidth:64 capacity:%d size:%d ratio:%.6g",
			l.Bytes, 8*l.Bytes, l.Hashes, l.Capacity, l.Items, l.Error))
	}
	writeStrings(&c.out, lines)
	return nil
}
