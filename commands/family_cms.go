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
	return family{title: "Count-Min sketches", group: "module", types: []*value.Type{cms.Type, cms.RedisType, cms.WindowType}, commands: []command{
		{name: "cms.initbydim", arity: -4, flags: writes | grows, keys: oneKey, run: cmsInitByDim, syntax: "key width depth" + sketchSyntax,
			summary: "Creates a sketch with that many counters in each of that many rows. With WINDOW it counts only what came lately."},
		{name: "cms.initbyprob", arity: -4, flags: writes | grows, keys: oneKey, run: cmsInitByProb, syntax: "key error probability" + sketchSyntax,
			summary: "Creates a sketch whose counts are too high by more than a share of the total with at most that probability."},
		{name: "cms.incrby", arity: -4, flags: writes | quick, keys: oneKey, run: cmsIncrBy, syntax: "key item increment [item increment ...]",
			summary: "Adds to the counts of items, and answers the new counts. A negative increment deletes, except from a sketch with a window."},
		{name: "cms.query", arity: -3, flags: reads | quick, keys: oneKey, run: cmsQuery, syntax: "key item [item ...]",
			summary: "Estimates the counts of items. An estimate is never too low, unless more was deleted of some item than was added."},
		{name: "cms.merge", arity: -4, flags: writes, keys: countedKeys, scratch: perSource, run: cmsMerge,
			syntax:  "destination numkeys source [source ...] [WEIGHTS weight [weight ...]]",
			summary: "Replaces the counts of a sketch with the weighted sum of others of its size and window."},
		{name: "cms.info", arity: -2, flags: reads, keys: oneKey, run: cmsInfo, syntax: "key [WINDOW]",
			summary: "Tells a sketch's width, depth and total count. With WINDOW, tells its window in seconds, or 0."},
	}}
}

const (
	errCMSAbsent replyError = "CMS: key does not exist"
	errCMSExists replyError = "CMS: key already exists"
)

// A countMin stands behind the CMS commands. It is a *cms.Sketch or a *cms.Window.
type countMin interface {
	value.Value
	Width() uint64
	Depth() uint64
	Add(item []byte, increment int64, e *value.Edit) (int64, error)
}

func cmsInitByDim(c *Runner, args [][]byte) error {
	args, options := cutSketchOptions(args, 4)
	if len(args) != 4 {
		return errArity
	}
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
	return cmsCreate(c, args[1], uint64(width), uint64(depth), options)
}

func cmsInitByProb(c *Runner, args [][]byte) error {
	args, options := cutSketchOptions(args, 4)
	if len(args) != 4 {
		return errArity
	}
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
	return cmsCreate(c, args[1], width, depth, options)
}

// newCountMin returns an empty sketch. Unless it has a window, it has the hash that new ones get.
func newCountMin(c *Runner, width, depth uint64, windowMs int64) (countMin, error) {
	if windowMs > 0 {
		return cms.NewWindow(width, depth, windowMs, c.tx.Pool())
	}
	if countMinHash.forNew(c) == sketch.RedisHash {
		return cms.NewRedis(width, depth, 0, c.tx.Pool())
	}
	return cms.New(width, depth, c.tx.Pool())
}

func cmsCreate(c *Runner, key []byte, width, depth uint64, options [][]byte) error {
	o, err := parseSketchOptions(c, options)
	if err != nil {
		return err
	}
	s, err := newCountMin(c, width, depth, o.windowMs.value)
	if errors.Is(err, cms.ErrSize) {
		return replyError("CMS: invalid init arguments: " + err.Error())
	}
	if err == nil {
		_, err = c.put(key, s, o.lifetime.deadline(c, 0))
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
	e, s, err := lookup[countMin](c, args[1], errCMSAbsent)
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
	c.tx.Update(e, func(edit *value.Edit) {
		if w, ok := s.(*cms.Window); ok {
			err = w.Advance(c.tx.KeyClock().Now(), edit)
		}
		if err != nil {
			return
		}
		c.out.Array(len(args)/2 - 1)
		for i := 2; i < len(args); i += 2 {
			cmsAdd(c, s, args[i], args[i+1], edit)
		}
	})
	return err
}

// cmsAdd answers for one item, whose increment is known to parse.
func cmsAdd(c *Runner, s countMin, item, arg []byte, edit *value.Edit) {
	increment, _ := resp.ParseInt(arg)
	count, err := s.Add(item, increment, edit)
	switch {
	case err == nil:
		c.out.Int(count)
	case errors.Is(err, cms.ErrUnderflow):
		c.fail(replyError("CMS: INCRBY underflow"))
	case errors.Is(err, cms.ErrNegative):
		c.fail(replyError("CMS: " + err.Error()))
	default:
		c.fail(replyError("CMS: INCRBY overflow"))
	}
}

func cmsQuery(c *Runner, args [][]byte) error {
	_, s, err := lookup[countMin](c, args[1], errCMSAbsent)
	if err != nil {
		return err
	}
	c.out.Array(len(args) - 2)
	for _, item := range args[2:] {
		switch s := s.(type) {
		case *cms.Sketch:
			c.out.Int(s.Count(item))
		case *cms.Window:
			c.out.Int(s.Count(item, c.tx.KeyClock().Now()))
		}
	}
	return nil
}

func cmsMerge(c *Runner, args [][]byte) error {
	dest, target, err := lookup[countMin](c, args[1], errCMSAbsent)
	if err != nil {
		return err
	}
	keys, weights, err := parseCMSMerge(args[2], args[3:])
	if err != nil {
		return err
	}
	sources := make([]*store.Entry, len(keys))
	for i, key := range keys {
		var s countMin
		sources[i], s, err = lookup[countMin](c, key, errCMSAbsent)
		if err == nil {
			err = admitCMSSource(c, target, s)
		}
		if err != nil {
			return err
		}
	}
	plan := cms.Plan(weights)
	if _, ok := target.(*cms.Window); ok {
		plan = cms.WindowPlan(c.tx.KeyClock().Now(), weights)
	}
	err = c.tx.Merge(dest, plan, sources)
	switch {
	case errors.Is(err, cms.ErrMismatch):
		return replyError("CMS: width/depth is not equal")
	case errors.Is(err, cms.ErrOverflow):
		return replyError("CMS: MERGE overflow")
	case errors.Is(err, cms.ErrNegative):
		return replyError("CMS: " + err.Error())
	case err == nil:
		c.out.OK()
	}
	return err
}

// admitCMSSource refuses a source whose window or hash does not suit the destination of a merge.
func admitCMSSource(c *Runner, dest, source countMin) error {
	if windowSeconds(dest) != windowSeconds(source) {
		return replyError("CMS: " + cms.ErrWindowMismatch.Error())
	}
	d, destHasHash := dest.(*cms.Sketch)
	s, sourceHasHash := source.(*cms.Sketch)
	if !destHasHash || !sourceHasHash || s.CountsNothing() {
		return nil
	}
	return c.admitHashes(d.Hash(), s.Hash())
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
	onlyWindow, err := asksForWindow(args)
	if err != nil {
		return err
	}
	_, s, err := lookup[countMin](c, args[1], errCMSAbsent)
	if err != nil {
		return err
	}
	if onlyWindow {
		c.out.Int(windowSeconds(s))
		return nil
	}
	var total int64
	switch s := s.(type) {
	case *cms.Sketch:
		total = s.Total()
	case *cms.Window:
		total = s.Total(c.tx.KeyClock().Now())
	}
	c.writeFields(field{"width", s.Width()}, field{"depth", s.Depth()}, field{"count", uint64(total)})
	return nil
}
