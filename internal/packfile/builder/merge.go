package builder

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"winnow/internal/slab"
)

// readHashes is how many hashes of a run are read from the spool at a time.
const readHashes = 8 << 10

// A run is hashes in rising order, in memory or in the spool.
type run struct {
	unread  []uint64
	spilled io.Reader
	left    int64 // hashes in spilled
	buffer  []uint64
}

// next returns false at the end of the run.
func (r *run) next() (hash uint64, ok bool, _ error) {
	if len(r.unread) == 0 {
		if r.left == 0 {
			return 0, false, nil
		}
		n := int(min(r.left, readHashes))
		r.buffer = slices.Grow(r.buffer[:0], n)[:n]
		if _, err := io.ReadFull(r.spilled, slab.AsBytes(r.buffer)); err != nil {
			return 0, false, fmt.Errorf("cannot read the items' hashes back from disk: %w", err)
		}
		r.left -= int64(n)
		r.unread = r.buffer
	}
	hash = r.unread[0]
	r.unread = r.unread[1:]
	return hash, true, nil
}

// A merger gives each hash of some runs once, in order. It has a heap of its own,
// since the calls through container/heap's interface would cost more than the rest of the merge.
type merger struct{ heap []head }

// A head is the least hash that a run has yet to give.
type head struct {
	hash uint64
	run  *run
}

func newMerger(runs []*run) (*merger, error) {
	m := new(merger)
	for _, r := range runs {
		hash, ok, err := r.next()
		if err != nil {
			return nil, err
		}
		if ok {
			m.heap = append(m.heap, head{hash, r})
		}
	}
	slices.SortFunc(m.heap, func(a, b head) int { return cmp.Compare(a.hash, b.hash) }) // What is sorted is a heap.
	return m, nil
}

func (m *merger) more() bool    { return len(m.heap) > 0 }
func (m *merger) least() uint64 { return m.heap[0].hash }

// advance drops the least hash from every run that has it.
func (m *merger) advance() error {
	for dropped := m.least(); m.more() && m.least() == dropped; {
		top := m.heap[0].run
		hash, ok, err := top.next()
		if err != nil {
			return err
		}
		replacement := head{hash, top}
		if !ok {
			last := len(m.heap) - 1
			replacement = m.heap[last]
			m.heap = m.heap[:last]
		}
		if m.more() {
			m.replaceTop(replacement)
		}
	}
	return nil
}

func (m *merger) replaceTop(h head) {
	heap := m.heap
	at := 0
	for child := 1; child < len(heap); child = 2*at + 1 {
		if child+1 < len(heap) && heap[child+1].hash < heap[child].hash {
			child++
		}
		if h.hash <= heap[child].hash {
			break
		}
		heap[at] = heap[child]
		at = child
	}
	heap[at] = h
}
