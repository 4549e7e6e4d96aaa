package commands

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"winnow/internal/resp"
	"winnow/internal/sketch/tdigest"
	"winnow/internal/value"
	"winnow/store"
)

func tdigestFamily() family {
	return family{title: "t-digests", group: "module", types: []*value.Type{tdigest.Type}, commands: []command{
		{name: "tdigest.create", arity: -2, flags: writes | grows, keys: oneKey, run: tdigestCreate, syntax: "key [COMPRESSION compression]",
			summary: "Creates a digest. A compression above the default of 100 costs memory and buys accuracy."},
		{name: "tdigest.add", arity: -3, flags: writes | quick, keys: oneKey, scratch: perNumber, run: tdigestAdd, syntax: "key value [value ...]",
			summary: "Adds observations."},
		{name: "tdigest.reset", arity: 2, flags: writes, keys: oneKey, run: tdigestReset, syntax: "key",
			summary: "Empties a digest. Keeps its compression and deadline."},
		{name: "tdigest.merge", arity: -4, flags: writes | grows, keys: countedKeys, scratch: perSource, run: tdigestMerge,
			syntax:  "destination numkeys source [source ...] [COMPRESSION compression] [OVERRIDE]",
			summary: "Adds the observations of other digests to one, or with OVERRIDE replaces its own. Creates it if need be."},
		{name: "tdigest.min", arity: 2, flags: reads | quick, keys: oneKey, run: tdigestExtreme((*tdigest.Digest).Min), syntax: "key",
			summary: "Tells the least observation."},
		{name: "tdigest.max", arity: 2, flags: reads | quick, keys: oneKey, run: tdigestExtreme((*tdigest.Digest).Max), syntax: "key",
			summary: "Tells the greatest observation."},
		{name: "tdigest.quantile", arity: -3, flags: reads | quick, keys: oneKey, scratch: perNumber, run: tdigestQuery(parseQuantile, writeQuantile), syntax: "key quantile [quantile ...]",
			summary: "Estimates the values below which those shares of the observations lie."},
		{name: "tdigest.cdf", arity: -3, flags: reads | quick, keys: oneKey, scratch: perNumber, run: tdigestQuery(parseCDF, writeCDF), syntax: "key value [value ...]",
			summary: "Estimates the share of the observations below each value. An equal one counts as a half."},
		{name: "tdigest.rank", arity: -3, flags: reads | quick, keys: oneKey, scratch: perNumber, run: tdigestQuery(parseRanked, writeRank), syntax: "key value [value ...]",
			summary: "Estimates how many observations are below each value: -1 below the least, -2 if there are none."},
		{name: "tdigest.revrank", arity: -3, flags: reads | quick, keys: oneKey, scratch: perNumber, run: tdigestQuery(parseRanked, writeRevRank), syntax: "key value [value ...]",
			summary: "Estimates how many observations are above each value: -1 above the greatest, -2 if there are none."},
		{name: "tdigest.byrank", arity: -3, flags: reads | quick, keys: oneKey, scratch: perNumber, run: tdigestQuery(parseRank, writeByRank), syntax: "key rank [rank ...]",
			summary: "Estimates the observation at each rank. The least has rank 0."},
		{name: "tdigest.byrevrank", arity: -3, flags: reads | quick, keys: oneKey, scratch: perNumber, run: tdigestQuery(parseRank, writeByRevRank), syntax: "key rank [rank ...]",
			summary: "Estimates the observation at each rank from the top. The greatest has rank 0."},
		{name: "tdigest.trimmed_mean", arity: 4, flags: reads, keys: oneKey, run: tdigestTrimmedMean, syntax: "key low_quantile high_quantile",
			summary: "Estimates the mean of the observations between two quantiles."},
		{name: "tdigest.info", arity: 2, flags: reads, keys: oneKey, run: tdigestInfo, syntax: "key",
			summary: "Describes a digest with RedisBloom's fields."},
	}}
}

const (
	defaultCompression = 100

	errDigestAbsent  replyError = "ERR T-Digest: key does not exist"
	errDigestKeyword replyError = "ERR T-Digest: wrong keyword"
)

func errDigest(text string) error { return replyError("ERR T-Digest: " + text) }

func digestOf(c *Runner, key []byte) (*store.Entry, *tdigest.Digest, error) {
	return lookup[*tdigest.Digest](c, key, errDigestAbsent)
}

// putDigest sets a key to an empty digest.
func putDigest(c *Runner, key []byte, compression, deadline int64) (*store.Entry, *tdigest.Digest, error) {
	d, err := tdigest.New(compression, c.tx.Pool())
	if err != nil {
		return nil, nil, err
	}
	e, err := c.put(key, d, deadline)
	return e, d, err
}

func tdigestCreate(c *Runner, args [][]byte) error {
	compression := int64(defaultCompression)
	e, _, err := lookup[*tdigest.Digest](c, args[1], nil)
	switch {
	case len(args) != 2 && len(args) != 4:
		return errArity
	case err != nil:
		return err
	case e != nil:
		return errDigest("key already exists")
	case len(args) == 4 && !is(args[2], "COMPRESSION"):
		return errDigestKeyword
	case len(args) == 4:
		compression, err = parseCompression(args[3])
	}
	if err == nil {
		_, _, err = putDigest(c, args[1], compression, 0)
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

func parseCompression(arg []byte) (int64, error) {
	switch n, ok := resp.ParseInt(arg); {
	case !ok:
		return 0, errDigest("error parsing compression parameter")
	case n < 1:
		return 0, errDigest("compression parameter needs to be a positive integer")
	case n > tdigest.MaxCompression:
		return 0, errDigest(fmt.Sprintf("compression parameter needs to be at most %d", tdigest.MaxCompression))
	default:
		return n, nil
	}
}

// parseNumber reads the argument that errors call name.
func parseNumber(arg []byte, name string) (float64, error) {
	x, ok := resp.ParseFloat(arg)
	if !ok {
		return 0, errDigest("error parsing " + name)
	}
	return x, nil
}

// appendParsed appends what parse makes of each argument.
func appendParsed[T int64 | float64](dst []T, args [][]byte, parse func([]byte) (T, error)) ([]T, error) {
	for _, arg := range args {
		x, err := parse(arg)
		if err != nil {
			return nil, err
		}
		dst = append(dst, x)
	}
	return dst, nil
}

// fewNumbers is how many arguments are parsed without an allocation.
const fewNumbers = 16

func parseObservation(arg []byte) (float64, error) {
	x, err := parseNumber(arg, "val parameter")
	if math.IsInf(x, 0) {
		return 0, errDigest("val parameter needs to be a finite number")
	}
	return x, err
}

func tdigestAdd(c *Runner, args [][]byte) error {
	e, d, err := digestOf(c, args[1])
	if err != nil {
		return err
	}
	observations, err := appendParsed(make([]float64, 0, fewNumbers), args[2:], parseObservation)
	if err != nil {
		return err
	}
	c.tx.Update(e, func(edit *value.Edit) { err = d.Add(observations, edit) })
	if err != nil {
		return digestRefusal(err)
	}
	c.out.OK()
	return nil
}

func digestRefusal(err error) error {
	if errors.Is(err, tdigest.ErrOverflow) {
		return errDigest("overflow detected: " + err.Error())
	}
	return errDigest(err.Error())
}

func tdigestReset(c *Runner, args [][]byte) error {
	e, d, err := digestOf(c, args[1])
	if err == nil {
		c.tx.Update(e, func(edit *value.Edit) { d.Replace(tdigest.Contents{}, edit) })
		c.out.OK()
	}
	return err
}

// A digestMerge is what TDIGEST.MERGE was asked to do.
type digestMerge struct {
	keys        [][]byte
	compression option[int64]
	override    bool
	loose       bool // it reads the options as RedisBloom does, which ignores those that it does not know
}

func (m *digestMerge) parse(countArg []byte, rest [][]byte) error {
	switch n, ok := resp.ParseInt(countArg); {
	case !ok:
		return errDigest("error parsing numkeys")
	case n < 1:
		return errDigest("numkeys needs to be a positive integer")
	case n > int64(len(rest)):
		return errArity
	default:
		m.keys = rest[:n]
		return m.parseOptions(rest[n:])
	}
}

func (m *digestMerge) parseOptions(args [][]byte) error {
	if m.loose {
		m.override = indexOfKeyword(args, "OVERRIDE") >= 0
		args = optionsAsRedisRead(args, 0, "COMPRESSION")
	}
	for ; len(args) > 0; args = args[1:] {
		switch {
		case is(args[0], "OVERRIDE"):
			m.override = true
			continue
		case !is(args[0], "COMPRESSION"):
			return errDigestKeyword
		case len(args) == 1:
			return errArity
		}
		args = args[1:]
		n, err := parseCompression(args[0])
		if err = cmp.Or(err, m.compression.set("COMPRESSION", n)); err != nil {
			return err
		}
	}
	return nil
}

// gather returns the merged observations, and their compression: the one asked
// for, else that of a destination that is kept, else the sources' greatest.
func (m *digestMerge) gather(c *Runner, dest *tdigest.Digest) (_ tdigest.Contents, compression int64, _ error) {
	sources := make([]*tdigest.Digest, 0, len(m.keys)+1)
	for _, key := range m.keys {
		_, d, err := digestOf(c, key)
		if err != nil {
			return tdigest.Contents{}, 0, err
		}
		sources = append(sources, d)
		compression = max(compression, d.Summary().Compression)
	}
	if dest != nil && !m.override {
		sources = append(sources, dest)
		compression = dest.Summary().Compression
	}
	compression = m.compression.or(compression)
	contents, err := tdigest.Gather(compression, sources)
	if err != nil {
		err = digestRefusal(err)
	}
	return contents, compression, err
}

func tdigestMerge(c *Runner, args [][]byte) error {
	m := digestMerge{loose: c.replaysRedis()}
	e, dest, err := lookup[*tdigest.Digest](c, args[1], nil)
	if err == nil {
		err = m.parse(args[2], args[3:])
	}
	if err != nil {
		return err
	}
	contents, compression, err := m.gather(c, dest)
	switch {
	case err != nil:
	case e == nil:
		e, dest, err = putDigest(c, args[1], compression, 0)
	case compression != dest.Summary().Compression:
		e, dest, err = putDigest(c, args[1], compression, e.Deadline())
	}
	if err != nil {
		return err
	}
	c.tx.Update(e, func(edit *value.Edit) { dest.Replace(contents, edit) })
	if e.Deadline() != 0 && c.redisLayout() {
		c.tx.SetDeadline(e, 0) // RedisBloom sets the key anew
	}
	c.out.OK()
	return nil
}

func tdigestExtreme(extreme func(*tdigest.Digest) float64) func(*Runner, [][]byte) error {
	return func(c *Runner, args [][]byte) error {
		_, d, err := digestOf(c, args[1])
		if err == nil {
			c.out.Float(extreme(d))
		}
		return err
	}
}

// tdigestQuery returns a command that answers once for each number, if all of them parse.
func tdigestQuery[T int64 | float64](parse func([]byte) (T, error), write func(*resp.Writer, *tdigest.Digest, T)) func(*Runner, [][]byte) error {
	return func(c *Runner, args [][]byte) error {
		_, d, err := digestOf(c, args[1])
		if err != nil {
			return err
		}
		numbers, err := appendParsed(make([]T, 0, fewNumbers), args[2:], parse)
		if err != nil {
			return err
		}
		c.out.Array(len(numbers))
		for _, x := range numbers {
			write(&c.out, d, x)
		}
		return nil
	}
}

func parseQuantile(arg []byte) (float64, error) {
	q, err := parseNumber(arg, "quantile")
	if q < 0 || q > 1 {
		return 0, errDigest("quantile should be in [0,1]")
	}
	return q, err
}

func parseCDF(arg []byte) (float64, error)    { return parseNumber(arg, "cdf") }
func parseRanked(arg []byte) (float64, error) { return parseNumber(arg, "value") }

func parseRank(arg []byte) (int64, error) {
	switch n, ok := resp.ParseInt(arg); {
	case !ok:
		return 0, errDigest("error parsing rank")
	case n < 0:
		return 0, errDigest("rank needs to be non negative")
	default:
		return n, nil
	}
}

func writeQuantile(w *resp.Writer, d *tdigest.Digest, q float64) { w.Float(d.Quantile(q)) }
func writeCDF(w *resp.Writer, d *tdigest.Digest, x float64)      { w.Float(d.Below(x) / float64(d.Count())) }

func writeRank(w *resp.Writer, d *tdigest.Digest, x float64) {
	w.Int(wholeRank(d, d.Below(x), x < d.Min()))
}

func writeRevRank(w *resp.Writer, d *tdigest.Digest, x float64) {
	w.Int(wholeRank(d, float64(d.Count())-d.Below(x), x > d.Max()))
}

// wholeRank rounds a half down.
func wholeRank(d *tdigest.Digest, rank float64, beforeFirst bool) int64 {
	switch {
	case d.Count() == 0:
		return -2
	case beforeFirst:
		return -1
	default:
		return int64(math.Ceil(rank - 0.5))
	}
}

func writeByRank(w *resp.Writer, d *tdigest.Digest, rank int64) { w.Float(nthOrInfinity(d, rank)) }

func writeByRevRank(w *resp.Writer, d *tdigest.Digest, rank int64) {
	w.Float(nthOrInfinity(d, d.Count()-1-rank))
}

func nthOrInfinity(d *tdigest.Digest, rank int64) float64 {
	if n := d.Count(); n > 0 && (rank < 0 || rank >= n) {
		return math.Copysign(math.Inf(1), float64(rank))
	}
	return d.Nth(rank)
}

func tdigestTrimmedMean(c *Runner, args [][]byte) error {
	_, d, err := digestOf(c, args[1])
	low, lowErr := parseNumber(args[2], "low_cut_percentile")
	high, highErr := parseNumber(args[3], "high_cut_percentile")
	err = cmp.Or(err, lowErr, highErr)
	switch {
	case err != nil:
		return err
	case min(low, high) < 0 || max(low, high) > 1:
		return errDigest("low_cut_percentile and high_cut_percentile should be in [0,1]")
	case low >= high:
		return errDigest("low_cut_percentile should be lower than high_cut_percentile")
	}
	c.out.Float(d.TrimmedMean(low, high))
	return nil
}

func tdigestInfo(c *Runner, args [][]byte) error {
	_, d, err := digestOf(c, args[1])
	if err != nil {
		return err
	}
	s := d.Summary()
	c.writeFields(
		field{"Compression", uint64(s.Compression)}, field{"Capacity", uint64(s.Capacity)},
		field{"Merged nodes", uint64(s.Centroids)}, field{"Unmerged nodes", uint64(s.Buffered)},
		field{"Merged weight", uint64(s.Clustered)}, field{"Unmerged weight", uint64(s.Buffered)},
		field{"Observations", uint64(d.Count())}, field{"Total compressions", uint64(s.Compressions)},
		field{"Memory usage", uint64(value.Size(d))})
	return nil
}
