package prefix

import "winnow/internal/slab"

// A Source is a Set or a Small, as a part of a union.
type Source interface {
	// Totals returns the count of items and the rate.
	Totals() Totals
	// tableAt returns the layout and the span of the table that a hash belongs to.
	tableAt(hash uint64) (shape, prefix, []uint64)
}

func (s *Set) tableAt(hash uint64) (shape, prefix, []uint64) {
	t := s.tableOf(hash)
	return t.shape, t.span, t.words.Words()
}

// MeasureUnion returns the totals of the set that Unite would make of the sources. Where
// prefixes overlap it counts only the shortest, so an item that several hold counts once.
func MeasureUnion(sources []Source) Totals {
	var union Totals
	_ = eachPart(sources, everything, func(_ prefix, prefixes list) error { // never fails
		union.Items += uint64(len(prefixes))
		union.Rate += prefixes.rate()
		return nil
	})
	union.Rate = min(union.Rate, certain-1)
	// A few items have become several prefixes, so the count of those is a little high.
	var most, sum uint64
	for _, source := range sources {
		own := source.Totals()
		if own.Rate == union.Rate {
			return own
		}
		most = max(most, own.Items)
		sum += own.Items
	}
	union.Items = max(min(union.Items, sum, maxItems), most)
	return union
}

// Unite returns a new set that reports whatever one of the sources does. It takes their
// totals from MeasureUnion.
func Unite(sources []Source, totals Totals, budget Budget, pool *slab.Pool) (*Set, error) {
	s := &Set{budget: budget, items: totals.Items, used: totals.Rate}
	b := builder{set: s, pool: pool, maxTables: maxTables}
	if err := eachPart(sources, everything, b.build); err != nil {
		freeTables(b.tables, pool)
		return nil, err
	}
	s.tables = b.tables
	s.makeDirectory()
	return s, nil
}

// maxPart bounds the prefixes that a union holds in a list at one time.
const maxPart = 8 << maxQuotientBits

// eachPart cuts span into parts, and gives visit the union of the sources in each, in order.
func eachPart(sources []Source, span prefix, visit func(prefix, list) error) error {
	if withinOneTable(sources, span) {
		if prefixes, ok := unionWithin(sources, span); ok {
			return visit(span, prefixes)
		}
	}
	low, high := span.halves()
	if err := eachPart(sources, low, visit); err != nil {
		return err
	}
	return eachPart(sources, high, visit)
}

func withinOneTable(sources []Source, span prefix) bool {
	for _, source := range sources {
		_, own, _ := source.tableAt(span.first())
		if own.length() > span.length() {
			return false
		}
	}
	return true
}

// unionWithin returns the union of the sources in span, unless it is larger than maxPart.
func unionWithin(sources []Source, span prefix) (prefixes list, ok bool) {
	switch len(sources) {
	case 0:
		return nil, true
	case 1:
		return prefixesWithin(sources[0], span), true
	}
	first, ok := unionWithin(sources[:len(sources)/2], span)
	if !ok {
		return nil, false
	}
	second, ok := unionWithin(sources[len(sources)/2:], span)
	if !ok {
		return nil, false
	}
	prefixes = first.union(second)
	return prefixes, len(prefixes) <= maxPart
}

// prefixesWithin returns a source's prefixes in span, which must lie within one of its tables.
func prefixesWithin(source Source, span prefix) list {
	sh, own, words := source.tableAt(span.first())
	from := sh.quotient(span.first()) / blockQuotients
	to := sh.quotient(span.last())/blockQuotients + 1
	prefixes := sh.appendPrefixes(make(list, 0, 5*blockQuotients/2*(to-from)), words, own.first(), from, to)
	for len(prefixes) > 0 && prefixes[0].last() < span.first() {
		prefixes = prefixes[1:]
	}
	for len(prefixes) > 0 && prefixes[len(prefixes)-1].first() > span.last() {
		prefixes = prefixes[:len(prefixes)-1]
	}
	if len(prefixes) == 1 && prefixes[0].length() < span.length() {
		prefixes[0] = span
	}
	return prefixes
}
