package commands

import (
	"fmt"
	"math"

	"winnow/internal/resp"
	"winnow/internal/sketch/sample"
	"winnow/internal/value"
	"winnow/store"
)

func sampleFamily() family {
	return family{title: "Samples", group: "module", types: []*value.Type{sample.Type}, commands: []command{
		{name: "sample.reserve", arity: -3, flags: writes | grows, keys: oneKey, run: sampleReserve, syntax: "key k [EX seconds|PX milliseconds]",
			summary: "Creates a sample of up to k of a stream's distinct items, each with its exact count."},
		{name: "sample.add", arity: -3, flags: writes | grows | quick, keys: oneKey, run: sampleAdd, syntax: "key item [item ...]",
			summary: "Counts items. Creates the sample if need be, with a k of 4,096."},
		{name: "sample.list", arity: -2, flags: reads, keys: oneKey, run: sampleList, syntax: "key [WITHCOUNT] [LIMIT count]",
			summary: "Lists a uniform sample of the distinct items. With LIMIT it is a smaller one."},
		{name: "sample.card", arity: -2, flags: reads, keys: oneKey, run: sampleCard, syntax: "key [MIN count] [MAX count]",
			summary: "Estimates how many distinct items came, or came that often. Exact up to k items."},
		{name: "sample.intercard", arity: -3, flags: reads, keys: allKeys, scratch: perSample, run: sampleInterCard, syntax: "key key [key ...]",
			summary: "Estimates how many distinct items are in all of the streams."},
		{name: "sample.merge", arity: -3, flags: writes | grows, keys: allKeys, scratch: perSample, run: sampleMerge, syntax: "destination source [source ...]",
			summary: "Adds the streams of other samples to one, and sums their counts. Creates it if need be, with the largest k of the sources."},
		{name: "sample.info", arity: 2, flags: reads, keys: oneKey, run: sampleInfo, syntax: "key",
			summary: "Tells a sample's k, the items that it holds, the fraction of all distinct items that those are, and the standard error of their count."},
	}}
}

const (
	errSampleAbsent replyError = "ERR no such key"
	errSampleExists replyError = "ERR key already exists"

	// maxSampledItems bounds how long a command on several samples holds their locks.
	maxSampledItems = 1 << 23
	// perSample is the scratch space for a key's lookup and its cursor.
	perSample = 3 * perSource
)

func sampleReserve(c *Runner, args [][]byte) error {
	k, ok := resp.ParseInt(args[2])
	if !ok {
		return sample.ErrK
	}
	s, err := sample.New(k)
	if err != nil {
		return err
	}
	var options filterOptions
	err = eachOption(args[3:], func(name, arg []byte) error {
		return parseSketchLifetime(&options, name, arg)
	})
	if err != nil {
		return err
	}
	if c.get(args[1]) != nil {
		return errSampleExists
	}
	_, err = c.put(args[1], s, options.deadline(c, 0))
	if err == nil {
		c.out.OK()
	}
	return err
}

func sampleAdd(c *Runner, args [][]byte) error {
	e, s, err := lookup[*sample.Sketch](c, args[1], nil)
	switch {
	case err != nil:
	case e == nil:
		err = sampleFirstAdd(c, args[1], args[2:])
	default:
		c.tx.Update(e, func(edit *value.Edit) { err = s.Add(args[2:], edit) })
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

// sampleFirstAdd makes the key only once the add has succeeded.
func sampleFirstAdd(c *Runner, key []byte, items [][]byte) error {
	s, err := sample.New(sample.DefaultK)
	if err == nil {
		err = s.Add(items, &value.Edit{Pool: c.tx.Pool()})
	}
	if err == nil {
		_, err = c.put(key, s, 0)
	}
	return err
}

// parseCount reads the argument of an option that takes a number of times, or of items.
func parseCount(o *option[uint64], name string, arg []byte) error {
	n, ok := resp.ParseInt(arg)
	if !ok || n < 0 {
		return fmt.Errorf("%s must be a whole number, 0 or more", name)
	}
	return o.set(name, uint64(n))
}

func parseSampleList(args [][]byte) (withCount bool, _ uint64, _ error) {
	var limit option[uint64]
	for ; len(args) > 0; args = args[1:] {
		switch {
		case is(args[0], "WITHCOUNT"):
			withCount = true
		case is(args[0], "LIMIT") && len(args) > 1:
			args = args[1:]
			if err := parseCount(&limit, "LIMIT", args[0]); err != nil {
				return false, 0, err
			}
		default:
			return false, 0, errSyntax
		}
	}
	return withCount, limit.or(sample.MaxK), nil
}

func sampleList(c *Runner, args [][]byte) error {
	withCount, limit, err := parseSampleList(args[2:])
	if err != nil {
		return err
	}
	e, s, err := lookup[*sample.Sketch](c, args[1], nil)
	if err != nil {
		return err
	}
	if e == nil {
		c.out.Array(0)
		return nil
	}
	left := int(min(limit, uint64(s.Size())))
	if withCount {
		c.out.Array(2 * left)
	} else {
		c.out.Array(left)
	}
	for entry := range s.All() {
		if left == 0 || c.out.Overflowed {
			break
		}
		left--
		c.out.Bulk(entry.Item)
		if withCount {
			c.out.Uint(entry.Count)
		}
	}
	return nil
}

func sampleCard(c *Runner, args [][]byte) error {
	var least, most option[uint64]
	err := eachOption(args[2:], func(name, arg []byte) error {
		switch {
		case is(name, "MIN"):
			return parseCount(&least, "MIN", arg)
		case is(name, "MAX"):
			return parseCount(&most, "MAX", arg)
		}
		return errSyntax
	})
	if err != nil {
		return err
	}
	switch e, s, err := lookup[*sample.Sketch](c, args[1], nil); {
	case err != nil:
		return err
	case e == nil:
		c.out.Int(0)
	default:
		c.out.Int(s.Distinct(least.or(1), most.or(math.MaxUint64)))
	}
	return nil
}

// A sampleSet is the samples that some keys hold, each of them once.
type sampleSet struct {
	entries   []*store.Entry
	sketches  []*sample.Sketch
	anyAbsent bool
}

func lookupSamples(c *Runner, keys [][]byte) (set sampleSet, _ error) {
	seen := map[*store.Entry]bool{}
	items := 0
	for _, key := range keys {
		switch e, s, err := lookup[*sample.Sketch](c, key, nil); {
		case err != nil:
			return set, err
		case e == nil:
			set.anyAbsent = true
		case !seen[e]:
			seen[e] = true
			set.entries = append(set.entries, e)
			set.sketches = append(set.sketches, s)
			items += s.Size()
		}
	}
	if items > maxSampledItems {
		return set, fmt.Errorf("these samples hold %d items, and one command reads at most %d", items, maxSampledItems)
	}
	return set, nil
}

func sampleInterCard(c *Runner, args [][]byte) error {
	switch set, err := lookupSamples(c, args[1:]); {
	case err != nil:
		return err
	case set.anyAbsent:
		c.out.Int(0)
	default:
		c.out.Int(sample.Common(set.sketches))
	}
	return nil
}

func sampleMerge(c *Runner, args [][]byte) error {
	dest, _, err := lookup[*sample.Sketch](c, args[1], nil)
	if err != nil {
		return err
	}
	sources, err := lookupSamples(c, args[2:])
	if err != nil {
		return err
	}
	if dest == nil {
		err = sampleMergeIntoNew(c, args[1], sources)
	} else {
		err = c.tx.Merge(dest, nil, sources.entries)
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

func sampleMergeIntoNew(c *Runner, key []byte, sources sampleSet) error {
	k := 0
	for _, s := range sources.sketches {
		k = max(k, s.K())
	}
	if k == 0 {
		k = sample.DefaultK
	}
	s, err := sample.New(int64(k))
	if err != nil {
		return err
	}
	return mergeIntoNewSketch(c, key, s, sources.entries, sample.UnionBytes(k, sources.sketches))
}

func sampleInfo(c *Runner, args [][]byte) error {
	_, s, err := lookup[*sample.Sketch](c, args[1], errSampleAbsent)
	if err != nil {
		return err
	}
	c.out.Map(4)
	c.out.Status("k")
	c.out.Int(int64(s.K()))
	c.out.Status("size")
	c.out.Int(int64(s.Size()))
	c.out.Status("fraction")
	c.out.Float(s.Fraction())
	c.out.Status("error")
	c.out.Float(s.StandardError())
	return nil
}
