package slots

import (
	"cmp"
	"slices"
)

// A Claim says that a group came to own some slots at an epoch. Each new owner of a
// slot has a higher epoch than the last, so a claim never becomes false, only outdated.
type Claim struct {
	Range
	Epoch uint64
	Group string
}

// beats orders the claims on one slot. Epochs are equal only where two groups have taken over from a lost one.
func (c Claim) beats(other Claim) bool {
	return cmp.Or(cmp.Compare(c.Epoch, other.Epoch), cmp.Compare(c.Group, other.Group)) > 0
}

// A Map is the latest known claim on each slot, in the order of the slots. It is never changed in place.
type Map []Claim

// Valid reports whether the claims are in order, and do not overlap.
func (m Map) Valid() bool {
	for i, c := range m {
		if !c.Valid() || c.Epoch == 0 || c.Group == "" || i > 0 && c.First <= m[i-1].Last {
			return false
		}
	}
	return true
}

// At returns the claim on a slot, whose Group is empty if there is none.
func (m Map) At(slot uint16) Claim {
	i, _ := slices.BinarySearchFunc(m, slot, func(c Claim, slot uint16) int { return cmp.Compare(c.Last, slot) })
	if i == len(m) || m[i].First > slot {
		return Claim{}
	}
	return m[i]
}

// Merge returns the later of the two maps' claims on each slot.
func (m Map) Merge(other Map) (merged Map) {
	var starts []uint16
	for _, c := range slices.Concat(m, other) {
		starts = append(starts, c.First, c.Last+1)
	}
	slices.Sort(starts)
	starts = slices.Compact(starts)
	for i := 1; i < len(starts); i++ {
		part := Range{starts[i-1], starts[i] - 1}
		best := m.At(part.First)
		if rival := other.At(part.First); rival.beats(best) {
			best = rival
		}
		best.Range = part
		merged = merged.extend(best)
	}
	return merged
}

// extend appends a claim, unless it is none, or continues the last.
func (m Map) extend(c Claim) Map {
	if c.Group == "" {
		return m
	}
	if last := len(m) - 1; last >= 0 && m[last].Last+1 == c.First && m[last].Epoch == c.Epoch && m[last].Group == c.Group {
		m[last].Last = c.Last
		return m
	}
	return append(m, c)
}

// Except returns the claims of all the other groups.
func (m Map) Except(group string) Map {
	return slices.DeleteFunc(slices.Clone(m), func(c Claim) bool { return c.Group == group })
}

// Of returns the parts of a group's claims that lie in a range.
func (m Map) Of(group string, within Range) (parts Map) {
	for _, c := range m {
		c.Range = Range{max(c.First, within.First), min(c.Last, within.Last)}
		if c.Group == group && c.First <= c.Last {
			parts = append(parts, c)
		}
	}
	return parts
}

// SlotsOf returns the slots that a group owns.
func (m Map) SlotsOf(group string) *Set {
	set := new(Set)
	for _, c := range m {
		if c.Group == group {
			set.Add(c.Range)
		}
	}
	return set
}

// Epoch returns the highest epoch of any claim.
func (m Map) Epoch() (epoch uint64) {
	for _, c := range m {
		epoch = max(epoch, c.Epoch)
	}
	return epoch
}
