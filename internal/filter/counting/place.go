package counting

import "math/bits"

// Where an entry goes is part of the log's format, since replay places it again.

// anyCopies is more copies than two buckets hold.
const anyCopies = 2*bucketSlots + 1

// searchBuckets is how many full buckets a search for a free slot may pass through.
const searchBuckets = 500

// maxCopies is how many equal fingerprints a pair of buckets takes. More would
// crowd others out; narrow ones get more because they are often equal by chance.
func (l *layer) maxCopies() int { return max(2, 4-(int(l.width)-6)/3) }

// place stores s in the first free slot of the emptier bucket (a, if they tie),
// or else moves other entries. It fails, having changed nothing, if it finds no
// slot or the buckets hold that many copies already.
func (l *layer) place(s spot, maxCopies int) bool {
	copies, freeA, freeB := l.survey(s)
	if copies >= maxCopies {
		return false
	}
	if freeA+freeB == 0 {
		return l.displace(s)
	}
	bucket := s.a
	if freeB > freeA {
		bucket = s.b
	}
	slot, _ := l.find(bucket, 0)
	l.store(slot, s.fp)
	return true
}

// putFirst is a quicker place for a first copy. It may decline any other case.
func (l *layer) putFirst(s spot) bool {
	if l.width > maxNarrow {
		return l.place(s, 1)
	}
	n, table := &lanesOf[l.width&63], l.table.Bytes()
	start, other, want := l.start(s.a), l.start(s.b), s.fp*n.ones
	x, y := load(table, start), load(table, other)
	free, freeOther := n.zeros(x), n.zeros(y)
	if n.anyZero(x^want, y^want) != 0 || free|freeOther == 0 {
		return false
	}
	// This picks the emptier bucket without a branch, which the processor could not predict.
	swap := uint64((bits.OnesCount64(free) - bits.OnesCount64(freeOther)) >> 63)
	start ^= (start ^ other) & swap
	free ^= (free ^ freeOther) & swap
	l.store(start+l.firstLane(free), s.fp)
	return true
}

func (l *layer) store(free, fp uint64) {
	l.flip(free, fp)
	l.count++
}

// A step is the number of a bucket that a search has reached. The steps form a
// tree that is kept in an array. Steps 0 and 1 are the new entry's own buckets,
// and step 2+4p+j is the bucket to which the entry in slot j of step p can move.
type step = uint64

// displace frees a slot for s, whose buckets are full. Most searches are short,
// and do not pay for clearing a long queue.
func (l *layer) displace(s spot) bool {
	var short [2 + 10*bucketSlots]step
	return l.search(s, short[:]) || l.searchFar(s)
}

//go:noinline
func (l *layer) searchFar(s spot) bool {
	var long [2 + searchBuckets*bucketSlots]step
	return l.search(s, long[:])
}

// search goes breadth first (Li, Andersen, Kaminsky and Freedman, 2014). The
// path that it finds is a shortest one, so no bucket is on it twice.
func (l *layer) search(s spot, steps []step) bool {
	steps[0], steps[1] = s.a, s.b
	for p, next := 0, 2; next < len(steps); p += 2 {
		end := l.expand(steps, p, next)
		end = l.expand(steps, p+1, end)
		for ; next < end; next++ {
			if free, ok := l.find(steps[next], 0); ok {
				l.shift(steps, next, free, s.fp)
				return true
			}
		}
	}
	return false
}

// expand queues, from next on, the other buckets of the entries in step p.
func (l *layer) expand(steps []step, p, next int) int {
	for j := range uint64(bucketSlots) {
		steps[next] = l.reflect(steps[p], l.pivot(l.get(l.slot(steps[p], j))))
		l.prefetch(steps[next])
		next++
	}
	return next
}

// shift moves each entry on the path to step i along by one, and stores fp in the slot that this frees.
func (l *layer) shift(steps []step, i int, free, fp uint64) {
	for i >= 2 {
		parent, j := (i-2)/bucketSlots, uint64(i-2)%bucketSlots
		from := l.slot(steps[parent], j)
		moved := l.get(from)
		l.flip(free, moved)
		l.flip(from, moved)
		i = parent
		free = from
	}
	l.store(free, fp)
}
