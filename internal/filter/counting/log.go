package counting

import (
	"math"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// A log is a series of entries, each starting with one of these bytes. A run
// goes on with a layer (byte), a count from 1 to 255 (byte) and that many hashes
// (words). A counting Bloom filter logs all but opGrow and opOutgrow, always with layer 0.
const (
	opAdd      = 1 // run: place each in the layer
	opDelete   = 2 // run, with layer 0: delete one copy of each
	opCompact  = 3 // nothing follows: empty the newest layers that can be, and zero the deletes
	opSpill    = 4 // run: count each in the overflow table, new entries against the layer
	opGrow     = 5 // buckets, fingerprint width (varints): add a layer
	opOverflow = 6 // size (varint), salt (word): rebuild the overflow table
	opOutgrow  = 7 // nothing follows: double the list of a listed filter, or replace the longest by empty buckets
)

// A journal appends the entries of one call to an Edit's log.
type journal struct {
	*value.Edit
	run     uint16 // the op and layer of the run that ends the log, or 0
	countAt int    // the index in the log of that run's count
}

// item extends the last run, or starts one.
func (j *journal) item(op, level byte, h uint64) {
	if run := uint16(op)<<8 | uint16(level); run != j.run || j.Log[j.countAt] == math.MaxUint8 {
		j.Log = append(j.Log, op, level, 0)
		j.run = run
		j.countAt = len(j.Log) - 1
	}
	j.Log[j.countAt]++
	j.Log = wire.AppendWord(j.Log, h)
}

// entry starts an entry that is not a run.
func (j *journal) entry(op byte, fields ...uint64) {
	j.Log = appendUints(append(j.Log, op), fields...)
	j.run = 0
}

// readRun reads a run's count and hashes, and calls apply for a group at a time.
func readRun(r *wire.Reader, apply func(hashes []uint64) bool) {
	var buf [group]uint64
	n := int(r.Byte())
	r.Require(n > 0 && 8*n <= r.Len())
	for ; n > 0 && r.Err() == nil; n -= group {
		hashes := buf[:min(n, group)]
		for i := range hashes {
			hashes[i] = r.Word()
		}
		r.Require(apply(hashes))
	}
}

// Apply implements value.Value.
func (f *cuckoo) Apply(log []byte, pool *slab.Pool) (err error) {
	r := wire.NewReader(log)
	for r.Len() > 0 && err == nil {
		op := r.Byte()
		if f.newest.listed {
			err = f.applyListed(op, r, pool)
			continue
		}
		switch op {
		case opAdd, opDelete, opSpill:
			f.applyRun(op, r)
		case opCompact:
			f.compact(pool)
		case opGrow:
			err = f.applyGrow(r, pool)
		case opOverflow:
			err = f.applyOverflow(r, pool)
		default:
			r.Require(false)
		}
	}
	if err != nil {
		return err
	}
	return r.Err()
}

func (f *cuckoo) applyRun(op byte, r *wire.Reader) {
	l := f.layerAt(r.Byte())
	r.Require(l != nil && (op != opDelete || l.level == 0))
	readRun(r, func(hashes []uint64) bool {
		switch op {
		case opAdd:
			l.prefetchAll(hashes)
		case opDelete:
			f.prefetchAll(hashes)
		}
		for _, h := range hashes {
			if !f.applyItem(op, l, h) {
				return false
			}
		}
		return true
	})
}

func (f *cuckoo) applyItem(op byte, l *layer, h uint64) bool {
	switch op {
	case opAdd:
		s := l.locate(h)
		return l.count < l.buckets*bucketSlots && (l.putFirst(s) || l.place(s, anyCopies))
	case opSpill:
		return f.countInOverflow(l, h)
	}
	return f.remove(h)
}

func (f *cuckoo) applyGrow(r *wire.Reader, pool *slab.Pool) error {
	buckets := r.Uint()
	next := readNextShape(r, f.newest.shape)
	r.Require(buckets == next.buckets)
	if r.Err() != nil {
		return r.Err()
	}
	return f.addLayer(next, pool)
}

// Apply implements value.Value.
func (f *bloom) Apply(log []byte, pool *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		op := r.Byte()
		switch op {
		case opAdd, opDelete, opSpill:
			r.Require(r.Byte() == 0)
			readRun(r, func(hashes []uint64) bool { return f.applyGroup(op, hashes) })
		case opCompact:
			f.deletes = 0
		case opOverflow:
			if err := f.applyOverflow(r, pool); err != nil {
				return err
			}
		default:
			r.Require(false)
		}
	}
	return r.Err()
}

func (f *bloom) applyGroup(op byte, hashes []uint64) bool {
	for _, h := range hashes {
		f.prefetch(h)
	}
	for _, h := range hashes {
		if !f.applyItem(op, h) {
			return false
		}
	}
	return true
}

func (f *bloom) applyItem(op byte, h uint64) bool {
	switch op {
	case opAdd:
		// A log of format 1 may raise a counter to stuck, so this does not stop at maxCounter.
		f.step(h, f.rows, 1)
	case opSpill:
		if _, ok := f.overflow.add(h, 1); !ok {
			return false
		}
	default:
		return f.remove(h)
	}
	f.items = plus(f.items, 1)
	return true
}
