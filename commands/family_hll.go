package commands

import (
	"cmp"

	"winnow/internal/sketch"
	"winnow/internal/sketch/hll"
	"winnow/internal/value"
	"winnow/store"
)

func hllFamily() family {
	return family{title: "HyperLogLogs", group: "hyperloglog", types: []*value.Type{hll.Type, hll.RedisType}, commands: []command{
		{name: "pfadd", arity: -2, flags: writes | grows | quick, keys: oneKey, run: pfAdd, syntax: "key [item [item ...]]",
			summary: "Adds items, and answers whether that changed the HyperLogLog. Creates it if need be."},
		{name: "pfcount", arity: -2, flags: reads | quick, keys: allKeys, scratch: perNumber, run: pfCount, syntax: "key [key ...]",
			summary: "Estimates the number of distinct items in one HyperLogLog, or in several together."},
		{name: "pfmerge", arity: -2, flags: writes | grows, keys: allKeys, scratch: perSource, run: pfMerge, syntax: "destination [source [source ...]]",
			summary: "Adds the items of other HyperLogLogs to one. Creates it if need be."},
		{name: "strlen", arity: 2, flags: reads, keys: oneKey, run: hllLength, syntax: "key",
			summary: "Tells the size of a HyperLogLog in bytes."},
	}}
}

// hllChange runs change on a key's sketch. It makes an absent key only once change has succeeded.
func hllChange(c *Runner, key []byte, change func(*hll.Sketch, *value.Edit) error) (created bool, _ error) {
	e, s, err := lookup[*hll.Sketch](c, key, nil)
	if err != nil {
		return false, err
	}
	if e != nil {
		c.tx.Update(e, func(edit *value.Edit) { err = change(s, edit) })
		return false, err
	}
	s = hll.New(hyperLogLogHash.forNew(c))
	err = change(s, &value.Edit{Pool: c.tx.Pool()})
	if err == nil {
		_, err = c.put(key, s, 0)
	}
	return true, err
}

func pfAdd(c *Runner, args [][]byte) error {
	var changed bool
	created, err := hllChange(c, args[1], func(s *hll.Sketch, edit *value.Edit) (err error) {
		changed, err = s.Add(args[2:], edit)
		return err
	})
	if err == nil {
		c.out.Bit(created || changed)
	}
	return err
}

// appendHLLs appends the sketches of those keys that exist.
func appendHLLs(dst []*hll.Sketch, c *Runner, keys [][]byte) ([]*hll.Sketch, error) {
	for _, key := range keys {
		switch e, s, err := lookup[*hll.Sketch](c, key, nil); {
		case err != nil:
			return nil, err
		case e != nil:
			dst = append(dst, s)
		}
	}
	return dst, nil
}

func pfCount(c *Runner, args [][]byte) error {
	sketches, err := appendHLLs(make([]*hll.Sketch, 0, 1), c, args[1:])
	if err != nil {
		return err
	}
	count, err := hll.CountUnion(sketches)
	if err == nil {
		c.out.Int(count)
	}
	return err
}

func pfMerge(c *Runner, args [][]byte) error {
	var entries []*store.Entry
	var sketches []*hll.Sketch
	for _, key := range args[2:] {
		e, s, err := lookup[*hll.Sketch](c, key, nil)
		if err != nil {
			return err
		}
		if e != nil {
			entries = append(entries, e)
			sketches = append(sketches, s)
		}
	}
	dest, target, err := lookup[*hll.Sketch](c, args[1], nil)
	if err != nil {
		return err
	}
	if dest == nil {
		target = hll.New(hyperLogLogHash.forNew(c))
	}
	hash, err := hll.CommonHash(sketches, target.Hash())
	if err = cmp.Or(err, c.admitHashes(target.Hash(), hash)); err != nil {
		return err
	}
	if dest == nil {
		err = mergeIntoNewSketch(c, args[1], hll.New(hash), entries, hll.UnionSize(sketches))
	} else {
		err = c.tx.Merge(dest, nil, entries)
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

func hllLength(c *Runner, args [][]byte) error {
	switch e, s, err := lookup[*hll.Sketch](c, args[1], nil); {
	case err != nil:
		return err
	case e == nil:
		c.out.Int(0)
	case s.Hash() == sketch.RedisHash:
		c.out.Int(int64(len(s.RedisString())))
	default:
		c.out.Int(value.Size(s))
	}
	return nil
}
