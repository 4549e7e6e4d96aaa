package commands

import (
	"errors"
	"fmt"

	"winnow/internal/resp"
	"winnow/internal/sketch/topk"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/store"
)

func topkFamily() family {
	return family{title: "Top-k lists", group: "module", types: []*value.Type{topk.Type, topk.RedisType, topk.WindowType}, commands: []command{
		{name: "topk.reserve", arity: -3, flags: writes | grows, keys: oneKey, run: topkReserve, syntax: "key k [width depth decay]" + sketchSyntax,
			summary: "Creates a list of the k most frequent items. Given k alone, sizes its sketch from k. With WINDOW it counts only what came lately."},
		{name: "topk.add", arity: -3, flags: writes | grows | quick, keys: oneKey, run: topkAdd, syntax: "key item [item ...]",
			summary: "Counts items, and answers for each the item that it pushed off the list, if any."},
		{name: "topk.incrby", arity: -4, flags: writes | grows | quick, keys: oneKey, run: topkIncrBy, syntax: "key item increment [item increment ...]",
			summary: "Counts each item up to 100,000 times, and answers as TOPK.ADD does."},
		{name: "topk.query", arity: -3, flags: reads | quick, keys: oneKey, run: topkQuery, syntax: "key item [item ...]",
			summary: "Answers for each item whether it is on the list."},
		{name: "topk.count", arity: -3, flags: reads | quick, keys: oneKey, run: topkCount, syntax: "key item [item ...]",
			summary: "Estimates the counts of items. An estimate errs low, and most for rare items."},
		{name: "topk.list", arity: -2, flags: reads, keys: oneKey, run: topkList, syntax: "key [WITHCOUNT]",
			summary: "Lists the most frequent items, the most frequent first."},
		{name: "topk.info", arity: -2, flags: reads, keys: oneKey, run: topkInfo, syntax: "key [WINDOW]",
			summary: "Tells a list's k, and its sketch's width, depth and decay. With WINDOW, tells its window in seconds, or 0."},
	}}
}

const (
	errTopKAbsent    replyError = "TopK: key does not exist"
	errTopKIncrement replyError = "TopK: increment must be an integer greater or equal to 0 and smaller or equal to 100,000"
)

// A topkSketch stands behind the TOPK commands, whatever its layout.
type topkSketch interface {
	value.Value
	Shape() topk.Shape
	Room(items [][]byte, pool *slab.Pool) error
	Add(item []byte, increment uint32, e *value.Edit) (expelled []byte)
}

// A topkView answers about a sketch as it is now.
type topkView interface {
	Listed(item []byte) bool
	Count(item []byte) uint32
	List() []topk.Entry
}

// viewTopK returns the view of s. Only a sketch with a window is not its own.
func viewTopK(c *Runner, s topkSketch) topkView {
	if w, ok := s.(*topk.Window); ok {
		return w.At(c.tx.KeyClock().Now())
	}
	return s.(topkView)
}

// newTopK returns an empty sketch. No two lists unite, so Redis's hash is needed only to go back to Redis.
func newTopK(c *Runner, shape topk.Shape, windowMs int64) (topkSketch, error) {
	if windowMs > 0 {
		return topk.NewWindow(shape, windowMs, c.tx.Pool())
	}
	if c.redisLayout() {
		return topk.NewRedis(shape, c.tx.Pool())
	}
	return topk.New(shape, c.tx.Pool())
}

func topkReserve(c *Runner, args [][]byte) error {
	args, options := cutSketchOptions(args, 3)
	switch {
	case len(args) != 3 && len(args) != 6:
		return errArity
	case c.get(args[1]) != nil:
		return replyError("TopK: key already exists")
	}
	shape, err := parseTopKShape(args[2:])
	if err != nil {
		return err
	}
	if len(args) == 3 && c.redisLayout() {
		shape = topk.RedisShapeFor(shape.K)
	}
	o, err := parseSketchOptions(c, options)
	if err != nil {
		return err
	}
	s, err := newTopK(c, shape, o.windowMs.value)
	if errors.Is(err, topk.ErrWindowK) {
		return replyError(fmt.Sprint("TopK: invalid k: with a window, the most is ", topk.MaxWindowK))
	}
	if err == nil {
		_, err = c.put(args[1], s, o.lifetime.deadline(c, 0))
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

func parseTopKShape(args [][]byte) (shape topk.Shape, err error) {
	shape.K, err = parseTopKSize(args[0], "k", topk.MaxK)
	if err != nil || len(args) == 1 {
		return topk.ShapeFor(shape.K), err
	}
	if shape.Width, err = parseTopKSize(args[1], "width", topk.MaxWidth); err != nil {
		return shape, err
	}
	if shape.Depth, err = parseTopKSize(args[2], "depth", topk.MaxDepth); err != nil {
		return shape, err
	}
	var ok bool
	shape.Decay, ok = resp.ParseFloat(args[3])
	if !ok || shape.Decay <= 0 || shape.Decay > 1 {
		return shape, replyError("TopK: invalid decay value. must be '<= 1' & '> 0'")
	}
	return shape, nil
}

// parseTopKSize names the limit only for a size that RedisBloom would take, and so has no words for.
func parseTopKSize(arg []byte, name string, limit int64) (uint64, error) {
	switch n, ok := resp.ParseInt(arg); {
	case !ok || n < 1 || n > topk.MaxWidth:
		return 0, replyError("TopK: invalid " + name)
	case n > limit:
		return 0, replyError(fmt.Sprintf("TopK: invalid %s: the most is %d", name, limit))
	default:
		return uint64(n), nil
	}
}

// topkWithRoom returns the sketch that args name, ready for an add, if their items would fit in memory.
func topkWithRoom(c *Runner, args [][]byte) (*store.Entry, topkSketch, error) {
	e, s, err := lookup[topkSketch](c, args[1], errTopKAbsent)
	if err == nil {
		err = s.Room(args[2:], c.tx.Pool())
	}
	if w, ok := s.(*topk.Window); ok && err == nil {
		c.tx.Update(e, func(edit *value.Edit) { err = w.Advance(c.tx.KeyClock().Now(), edit) })
	}
	return e, s, err
}

func topkAdd(c *Runner, args [][]byte) error {
	e, s, err := topkWithRoom(c, args)
	if err != nil {
		return err
	}
	c.out.Array(len(args) - 2)
	c.tx.Update(e, func(edit *value.Edit) {
		for _, item := range args[2:] {
			writeExpelled(&c.out, s.Add(item, 1, edit))
		}
	})
	return nil
}

func writeExpelled(w *resp.Writer, item []byte) {
	if item == nil {
		w.Null()
	} else {
		w.Bulk(item)
	}
}

func topkIncrBy(c *Runner, args [][]byte) error {
	if len(args)%2 != 0 {
		return errArity
	}
	e, s, err := topkWithRoom(c, args)
	if err != nil {
		return err
	}
	pairs := args[2:]
	good := goodTopKPairs(pairs)
	refused := len(good) < len(pairs)
	if refused && !c.redisLayout() {
		good = nil // RedisBloom applies those before a bad increment
	}
	c.out.Array(min(len(good)/2+1, len(pairs)/2))
	c.tx.Update(e, func(edit *value.Edit) {
		for i := 0; i < len(good); i += 2 {
			n, _ := resp.ParseInt(good[i+1])
			writeExpelled(&c.out, s.Add(good[i], uint32(n), edit))
		}
	})
	if refused {
		c.fail(errTopKIncrement)
	}
	return nil
}

// goodTopKPairs returns the items and increments before the first bad increment.
func goodTopKPairs(pairs [][]byte) [][]byte {
	for i := 0; i < len(pairs); i += 2 {
		if n, ok := resp.ParseInt(pairs[i+1]); !ok || n < 0 || n > topk.MaxIncrement {
			return pairs[:i]
		}
	}
	return pairs
}

func topkQuery(c *Runner, args [][]byte) error {
	return topkAnswer(c, args, func(v topkView, item []byte) { c.out.Bools(v.Listed(item)) })
}

func topkCount(c *Runner, args [][]byte) error {
	return topkAnswer(c, args, func(v topkView, item []byte) { c.out.Int(int64(v.Count(item))) })
}

// topkAnswer writes an array, in which answer writes the reply for each item.
func topkAnswer(c *Runner, args [][]byte, answer func(v topkView, item []byte)) error {
	_, s, err := lookup[topkSketch](c, args[1], errTopKAbsent)
	if err == nil {
		view := viewTopK(c, s)
		c.out.Array(len(args) - 2)
		for _, item := range args[2:] {
			answer(view, item)
		}
	}
	return err
}

// topkEntryBytes is the size of a topk.Entry, which points to its item.
const topkEntryBytes = 32

func topkList(c *Runner, args [][]byte) error {
	withCount := len(args) == 3
	switch {
	case len(args) > 3:
		return errArity
	case withCount && !is(args[2], "WITHCOUNT"):
		return replyError("WITHCOUNT keyword expected")
	}
	_, s, err := lookup[topkSketch](c, args[1], errTopKAbsent)
	if err != nil {
		return err
	}
	if !c.affordScratch(topkEntryBytes * int(s.Shape().K)) {
		return nil
	}
	list := viewTopK(c, s).List()
	c.out.Array(len(list) * (len(args) - 1))
	for _, entry := range list {
		c.out.Bulk(entry.Item)
		if withCount {
			c.out.Int(int64(entry.Count))
		}
	}
	return nil
}

func topkInfo(c *Runner, args [][]byte) error {
	onlyWindow, err := asksForWindow(args)
	if err != nil {
		return err
	}
	_, s, err := lookup[topkSketch](c, args[1], errTopKAbsent)
	if err != nil {
		return err
	}
	if onlyWindow {
		c.out.Int(windowSeconds(s))
		return nil
	}
	shape := s.Shape()
	c.out.Map(4)
	for _, f := range []field{{"k", shape.K}, {"width", shape.Width}, {"depth", shape.Depth}} {
		c.out.Status(f.name)
		c.out.Uint(f.value)
	}
	c.out.Status("decay")
	c.out.Float(shape.Decay)
	return nil
}
