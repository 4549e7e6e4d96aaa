package raftlog

import (
	"slices"
	"sort"

	"go.etcd.io/raft/v3/raftpb"
)

const (
	// runBytes is about how much of a file one run covers, and so the most that is read in vain to find an entry.
	runBytes = 64 << 10
	// maxCachedBytes bounds the recent entries kept in memory, each counted with entryOverhead.
	maxCachedBytes = 4 << 20
	entryOverhead  = 160
)

// An index knows the term of each entry and where it is on disk, in far less
// memory than a word for each. It holds the entries after compacted, up to last.
type index struct {
	compacted uint64
	last      uint64
	terms     []termSpan // the first covers compacted itself
	runs      []run

	cache       []*raftpb.Entry // the newest entries, ending at last
	cachedBytes int
}

// A termSpan is the entries of one term, from first up to the next span.
type termSpan struct{ first, term uint64 }

// A run is entries that follow each other in one segment, from first up to the next run.
type run struct {
	first   uint64
	segment uint64
	offset  int64
}

// reset empties the index, so that it goes on after an entry of a snapshot.
func (x *index) reset(at, term uint64) {
	*x = index{compacted: at, last: at, terms: []termSpan{{at, term}}}
}

func (x *index) term(i uint64) uint64 {
	return x.terms[sort.Search(len(x.terms), func(n int) bool { return x.terms[n].first > i })-1].term
}

// runOf returns the run that holds entry i, and the first entry after that run.
func (x *index) runOf(i uint64) (r run, end uint64) {
	next := sort.Search(len(x.runs), func(n int) bool { return x.runs[n].first > i })
	if next == len(x.runs) {
		return x.runs[next-1], x.last + 1
	}
	return x.runs[next-1], x.runs[next].first
}

// add notes an entry at a place. It replaces any entries from its index on, as a new leader's does.
func (x *index) add(i, term, segment uint64, offset int64) {
	replaces := i <= x.last
	if replaces {
		x.truncate(i - 1)
	}
	x.last = i
	if x.terms[len(x.terms)-1].term != term {
		x.terms = append(x.terms, termSpan{i, term})
	}
	n := len(x.runs)
	if replaces || n == 0 || x.runs[n-1].segment != segment || offset-x.runs[n-1].offset >= runBytes {
		x.runs = append(x.runs, run{i, segment, offset})
	}
}

// truncate drops the entries after last.
func (x *index) truncate(last uint64) {
	x.last = last
	x.terms = slices.DeleteFunc(x.terms, func(t termSpan) bool { return t.first > last })
	x.runs = slices.DeleteFunc(x.runs, func(r run) bool { return r.first > last })
	x.cache = nil
	x.cachedBytes = 0
}

// remember caches the entry that was added last.
func (x *index) remember(e *raftpb.Entry) {
	x.cache = append(x.cache, e)
	x.cachedBytes += entryOverhead + cap(e.Data)
	for x.cachedBytes > maxCachedBytes {
		x.cachedBytes -= entryOverhead + cap(x.cache[0].Data)
		x.cache[0] = nil
		x.cache = x.cache[1:]
	}
}

// firstCached is last+1 when the cache is empty.
func (x *index) firstCached() uint64 { return x.last + 1 - uint64(len(x.cache)) }

// compact forgets the entries up to i, whose segments up to that number are being removed.
func (x *index) compact(i, segment uint64) {
	x.compacted = max(x.compacted, i)
	x.runs = slices.DeleteFunc(x.runs, func(r run) bool { return r.segment <= segment })
	for len(x.terms) > 1 && x.terms[1].first <= x.compacted {
		x.terms = x.terms[1:]
	}
}
