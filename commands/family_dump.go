package commands

import (
	"errors"

	"winnow/commands/internal/watch"
	"winnow/internal/dump"
	"winnow/internal/filter"
	"winnow/internal/filter/bloom"
	"winnow/internal/filter/counting"
	"winnow/internal/filter/redisbloom"
	"winnow/internal/filter/static"
	"winnow/internal/filter/window"
	"winnow/internal/resp"
	"winnow/internal/value"
)

const (
	errBadData     replyError = "ERR received bad data"
	errBadPosition replyError = "Invalid position"
	errBadChunk    replyError = "Couldn't load chunk!"
	errComplete    replyError = "ERR the filter is complete, and a chunk could erase its items: DEL it first, or load into another key"
)

// The store and the commands must agree on these types, so there is one of each.
var (
	standardDumps = dump.Standard(bloom.FilterType, bloom.OverflowingType, bloom.UnreservedType, bloom.WindowType, window.Type, static.Type)
	countingDumps = dump.Counting(counting.Types()...)
)

func dumpFamily() family {
	types := []*value.Type{redisbloom.BloomType, redisbloom.CuckooType, standardDumps.Draft, countingDumps.Draft}
	return family{title: "Dumps", group: "module", types: types, commands: []command{
		{name: "bf.scandump", arity: 3, flags: reads, keys: oneKey, run: bfScanDump, syntax: "key iterator",
			summary: "Gives the next chunk of a standard filter's dump. The iterator is 0 at the start and at the end."},
		{name: "bf.loadchunk", arity: 4, flags: writes | grows, keys: oneKey, run: bfLoadChunk, syntax: "key iterator data",
			summary: "Takes one chunk of a standard filter's dump, from winnow or RedisBloom."},
		{name: "cf.scandump", arity: 3, flags: reads, keys: oneKey, run: cfScanDump, syntax: "key iterator",
			summary: "Gives the next chunk of a counting filter's dump. The iterator is 0 at the start and at the end."},
		{name: "cf.loadchunk", arity: 4, flags: writes | grows, keys: oneKey, run: cfLoadChunk, syntax: "key iterator data",
			summary: "Takes one chunk of a counting filter's dump, from winnow or RedisBloom."},
	}}
}

func bfScanDump(c *Runner, args [][]byte) error {
	_, f, err := lookupFilter[filter.Standard](c, args[1], filter.StandardName, errNotFound)
	if err != nil {
		return err
	}
	iterator, ok := resp.ParseInt(args[2])
	if !ok {
		return replyError("Second argument must be numeric")
	}
	return scanDump(c, args[1], c.filterStep(args[1], f, iterator), func() { c.out.String("") })
}

func cfScanDump(c *Runner, args [][]byte) error {
	iterator, ok := resp.ParseInt(args[2])
	if !ok || iterator < 0 {
		return errBadPosition
	}
	_, f, err := lookupFilter[filter.Counting](c, args[1], filter.CountingName, errNotFound)
	if err != nil {
		return err
	}
	return scanDump(c, args[1], c.filterStep(args[1], f, iterator), c.out.Null)
}

// chunkScratch is about the largest chunk that is built before it is copied into the reply.
const chunkScratch = 4 << 20

func (c *Runner) filterStep(key []byte, f value.Value, iterator int64) dump.Step {
	return dump.Step{Value: f, Iterator: iterator, Watch: func() dump.Watch {
		w := &dumpWatch{all: &c.engine.watches}
		w.all.Add(&w.watch, c.session.db, key, true)
		return w
	}}
}

// scanDump completes a step and takes it. It calls writeEnd in place of a chunk after the last one.
func scanDump(c *Runner, key []byte, step dump.Step, writeEnd func()) error {
	scratch := int64(chunkScratch)
	if step.Value != nil {
		scratch = min(scratch, value.Size(step.Value))
	}
	if step.Iterator != 0 && !c.affordScratch(int(scratch)) {
		return nil
	}
	step.Key = dump.Key{DB: c.session.db, Name: string(key)}
	step.Client = c.session.id
	step.Now = c.tx.Now()
	next, data, err := c.engine.dumps.Scan(step)
	if err != nil {
		return err
	}
	c.out.Array(2)
	c.out.Int(next)
	if next == 0 {
		writeEnd()
	} else {
		c.out.Bulk(data)
	}
	return nil
}

// A dumpWatch tells a dump that its filter has changed. It need not look for
// an expired key, since each step of a dump finds its filter first.
type dumpWatch struct {
	watch watch.Watch
	all   *watch.Registry
}

func (w *dumpWatch) Changed() bool { return w.watch.Changed() }
func (w *dumpWatch) Stop()         { w.all.Abandon(&w.watch) }

// A loader is one LOADCHUNK command. RedisBloom words each one's refusals differently.
type loader struct {
	*dump.Family
	notHeader, negative, secondHeader error
}

var (
	bfLoader = loader{standardDumps, errBadData, errBadData, errComplete}
	cfLoader = loader{countingDumps, replyError("Invalid header"), errBadChunk, errExists}
)

func bfLoadChunk(c *Runner, args [][]byte) error {
	iterator, ok := resp.ParseInt(args[2])
	if !ok {
		return replyError("ERR Second argument must be numeric")
	}
	return bfLoader.run(c, args[1], iterator, args[3])
}

func cfLoadChunk(c *Runner, args [][]byte) error {
	iterator, ok := resp.ParseInt(args[2])
	if !ok || iterator == 0 {
		return errBadPosition
	}
	return cfLoader.run(c, args[1], iterator, args[3])
}

func (l loader) run(c *Runner, key []byte, iterator int64, data []byte) error {
	e, draft, err := lookup[*dump.Draft](c, key, nil)
	switch {
	case e == nil:
		err = l.begin(c, key, iterator, data)
	case e.Value().Type().Name != l.Draft.Name:
		return errWrongType
	case iterator <= 0:
		return l.negative
	case draft != nil:
		c.tx.Update(e, func(edit *value.Edit) { err = draft.Load(iterator, data, edit) })
	case iterator == 1:
		return l.secondHeader
	default:
		return errComplete
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

func (l loader) begin(c *Runner, key []byte, iterator int64, header []byte) error {
	draft, err := l.Begin(iterator, header, c.tx.Pool())
	switch {
	case errors.Is(err, dump.ErrNoHeader):
		return errNotFound
	case errors.Is(err, redisbloom.ErrNotHeader):
		return l.notHeader
	case err == nil:
		_, err = c.put(key, draft, 0)
	}
	return err
}
