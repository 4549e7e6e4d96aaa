package cms

import (
	"slices"

	"winnow/internal/sketch/ring"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// WindowPlan returns the plan for a Merge of Windows at a time: that time (varint), and then a Plan.
func WindowPlan(now int64, weights []int64) []byte {
	return append(wire.AppendUint(nil, uint64(now)), Plan(weights)...)
}

// A windowMerge is the sources of a merge, with what its plan says.
type windowMerge struct {
	now     int64
	rings   []*ring.Ring[*Sketch]
	weights []int64
}

// Merge implements value.Merger: each slice becomes the weighted sum of the sources' slices that
// have its age at the plan's time. The events of a source that is out of step stay up to a slice longer.
func (w *Window) Merge(plan []byte, sources []value.Value, _ *slab.Pool) error {
	m, err := w.readPlan(plan, sources)
	if err != nil {
		return err
	}
	var sums [ring.Slices]checkedSum
	for age, s := range w.ring.All() {
		sums[age], err = s.checkSum(m.ofAge(age))
		if err != nil {
			return err
		}
	}
	w.ring.Follow(m.rings, m.now)
	// The oldest goes first, because w may be a source, whose slices then move to a greater age.
	for age, s := range slices.Backward(w.ring.All()) {
		s.become(sums[age])
	}
	return nil
}

func (w *Window) readPlan(plan []byte, sources []value.Value) (m windowMerge, _ error) {
	in := wire.NewReader(plan)
	m.now = int64(in.Count(ring.MaxTime))
	for _, v := range sources {
		source, isWindow := v.(*Window)
		weight := in.Int()
		switch {
		case !isWindow || source.WindowMs() != w.WindowMs():
			return m, ErrWindowMismatch
		case source.Width() != w.Width() || source.Depth() != w.Depth():
			return m, ErrMismatch
		case weight < 0:
			return m, ErrNegative
		}
		m.rings = append(m.rings, &source.ring)
		m.weights = append(m.weights, weight)
	}
	return m, in.End()
}

// ofAge returns the plan and the sources for the merge of one slice.
func (m windowMerge) ofAge(age int) (plan []byte, sources []value.Value) {
	var weights []int64
	for i, r := range m.rings {
		if s, exists := r.Aged(age, m.now); exists {
			sources = append(sources, s)
			weights = append(weights, m.weights[i])
		}
	}
	return Plan(weights), sources
}
