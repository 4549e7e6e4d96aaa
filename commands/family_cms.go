package commands

import (
	"errors"
	"slices"

	"winnow/internal/resp"
	"winnow/internal/sketch"
	"winnow/internal/sketch/cms"
	"winnow/internal/value"
	"winnow/store"
)

func cmsFamily() family {
	return family{title: "Count-Min sketches", group: "module", types: []*value.Type{cms.Type, cms.RedisType}, commands: []command{
		{name: "cms.initbydim", arity: 4, flags: writes | grows, keys: oneKey, run: cmsInitByDim, syntax: "key width depth",
			summary: "Creates a sketch with that many counters in each of that many rows."},
		{name: "cms.initbyprob", arity: 4, flags: writes | grows, keys: oneKey, run: cmsInitByProb, syntax: "key error probability",
			summary: "Creates a sketch whose counts are too high by more than a share of the total with at most that probability."},
		{name: "cms.incrby", arity: -4, flags: writes | quick, keys: oneKey, run: cmsIncrBy, syntax: "key item increment [item increment ...]",
			summary: "Adds to the counts of items, and answers the new counts. A negative increment deletes."},
		{name: "cms.query", arity: -3, flags: reads | quick, keys: oneKey, run: cmsQuery, syntax: "key item [item ...]",
			summary: "Estimates the counts of items. An estimate is never too low, unless more was deleted of some item than was added."},
		{name: "cms.merge", arity: -4, flags: writes, keys: countedKeys, scratch: perSource, run: cmsMerge,
			syntax:  "destination numkeys source [source ...] [WEIGHTS weight [weight ...]]",
			summary: "Replaces the counts of a sketch with the weighted sum of others of its size."},
		{name: "cms.info", arity: 2, flags: reads, keys: oneKey, run: cmsInfo, syntax: "key",
			summary: "Tells a sketch's width, depth and total count."},
	}}
}

const (
	errCMSAbsent replyError = "CMS: key does not exist"
	errCMSExists replyError = "CMS: key already exists"
)

func cmsInitByDim(c *Runner, args [][]byte) error {
	width, widthOK := resp.ParseInt(args[2])
	depth, depthOK := resp.ParseInt(args[3])
	switch {
	case c.get(args[1]) != nil:
		return errCMSExists
	case !widthOK || width < 1:
		return replyError("CMS: invalid width")
	case !depthOK || depth < 1:
		return replyError("CMS: invalid depth")
	}
	return cmsCreate(c, args[1], uint64(width), uint64(depth))
}

func cmsInitByProb(c *Runner, args [][]byte) error {
	share, shareOK := resp.ParseFloat(args[2])
	probability, probabilityOK := resp.ParseFloat(args[3])
	switch {
	case c.get(args[1]) != nil:
		return errCMSExists
	case !shareOK || share <= 0 || share >= 1:
		return replyError("CMS: invalid overestimation value")
	case !probabilityOK || probability <= 0 || probability >= 1:
		return replyError("CMS: invalid prob value")
	}
	width, depth := cms.Dimensions(share, probability)
	if c.redisLayout() {
		width, depth = cms.RedisDimensions(share, probability)
	}
	return cmsCreate(c, args[1], width, depth)
}

// newCountMin returns an empty sketch with the hash that new ones get.
func newCountMin(c *Runner, width, depth uint64) (*cms.Sketch, error) {
	if countMinHash.forNew(c) == sketch.RedisHash {
		return cms.NewRedis(width, depth, 0, c.tx.Pool())
	}
	return cms.New(width, depth, c.tx.Pool())
}

func cmsCreate(c *Runner, key []byte, width, depth uint64) error {
	s, err := newCountMin(c, width, depth)
	if errors.Is(err, cms.ErrSize) {
		return replyError("CMS: invalid init arguments: " + err.Error())
	}
	if err == nil {
		_, err = c.put(key, s, 0)
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

func cmsIncrBy(c *Runner, args [][]byte) error {
	if len(args)%2 != 0 {
		return errArity
	}
	e, s, err := lookup[*cms.Sketch](c, args[1], errCMSAbsent)
	if err != nil {
		return err
	}
	for i := 3; i < len(args); i += 2 {
		switch increment, ok := resp.ParseInt(args[i]); {
		case !ok:
			return replyError("CMS: Cannot parse number")
		case increment < 0 && c.redisLayout():
			return replyError("CMS: Number cannot be negative")
		}
	}
	c.out.Array(len(args)/2 - 1)
	c.tx.Update(e, func(edit *value.Edit) {
		for i := 2; i < len(args); i += 2 {
			cmsAdd(c, s, args[i], args[i+1], edit)
		}
	})
	return nil
}

// cmsAdd answers for one item, whose increment is known to parse.
func cmsAdd(c *Runner, s *cms.Sketch, item, arg []byte, edit *value.Edit) {
	increment, _ := resp.ParseInt(arg)
	count, err := s.Add(item, increment, edit)
	switch {
	case err == nil:
		c.out.Int(count)
	case errors.Is(err, cms.ErrUnderflow):
		c.fail(replyError("CMS: INCRBY underflow"))
	default:
		c.fail(replyError("CMS: INCRBY overflow"))
	}
}

func cmsQuery(c *Runner, args [][]byte) error {
	_, s, err := lookup[*cms.Sketch](c, args[1], errCMSAbsent)
	if err != nil {
		return err
	}
	c.out.Array(len(args) - 2)
	for _, item := range args[2:] {
		c.out.Int(s.Count(item))
	}
	return nil
}

func cmsMerge(c *Runner, args [][]byte) error {
	dest, target, err := lookup[*cms.Sketch](c, args[1], errCMSAbsent)
	if err != nil {
		return err
	}
	keys, weights, err := parseCMSMerge(args[2], args[3:])
	if err != nil {
		return err
	}
	sources := make([]*store.Entry, len(keys))
	for i, key := range keys {
		var s *cms.Sketch
		sources[i], s, err = lookup[*cms.Sketch](c, key, errCMSAbsent)
		if err == nil && !s.CountsNothing() {
			err = c.admitHashes(target.Hash(), s.Hash())
		}
		if err != nil {
			return err
		}
	}
	err = c.tx.Merge(dest, cms.Plan(weights), sources)
	switch {
	case errors.Is(err, cms.ErrMismatch):
		return replyError("CMS: width/depth is not equal")
	case errors.Is(err, cms.ErrOverflow):
		return replyError("CMS: MERGE overflow")
	case err == nil:
		c.out.OK()
	}
	return err
}

func parseCMSMerge(countArg []byte, rest [][]byte) (keys [][]byte, weights []int64, _ error) {
	n, ok := resp.ParseInt(countArg)
	switch {
	case !ok:
		return nil, nil, replyError("CMS: invalid numkeys")
	case n < 1:
		return nil, nil, replyError("CMS: Number of keys must be positive")
	case n == int64(len(rest)):
		return rest, slices.Repeat([]int64{1}, len(rest)), nil
	case !slices.ContainsFunc(rest, func(arg []byte) bool { return is(arg, "WEIGHTS") }):
		return nil, nil, replyError("CMS: wrong number of keys")
	case n != int64(len(rest)/2) || len(rest)%2 == 0 || !is(rest[n], "WEIGHTS"):
		return nil, nil, replyError("CMS: wrong number of keys/weights")
	}
	weights = make([]int64, n)
	for i, arg := range rest[n+1:] {
		weights[i], ok = resp.ParseInt(arg)
		if !ok {
			return nil, nil, replyError("CMS: invalid weight value")
		}
	}
	return rest[:n], weights, nil
}

func cmsInfo(c *Runner, args [][]byte) error {
	_, s, err := lookup[*cms.Sketch](c, args[1], errCMSAbsent)
	if err == nil {
		c.writeFields(field{"width", s.Width()}, field{"depth", s.Depth()}, field{"count", uint64(s.Total())})
	}
	return err
}
