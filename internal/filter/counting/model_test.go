package counting

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"winnow/internal/filter"
)

// A model runs random operations on a filter, and on an exact multiset.
type model struct {
	*rig
	random   *rand.Rand
	universe [][]byte
	copies   map[string]uint64
	held     [][]byte // one element for each copy
}

func (m *model) pick() [][]byte {
	items := make([][]byte, 1+m.random.IntN(1+m.random.IntN(100)))
	for i := range items {
		items[i] = m.universe[m.random.IntN(1+m.random.IntN(len(m.universe)))]
	}
	return items
}

func (m *model) addSome(onlyNew bool) {
	items := m.pick()
	added := make([]bool, len(items))
	var n int
	var err error
	if onlyNew {
		n, err = m.AddNew(items, added, nil, m.e)
	} else {
		n, err = m.Add(items, m.e)
	}
	for i, item := range items[:n] {
		if added[i] && m.copies[string(item)] > 0 {
			m.t.Fatalf("AddNew added %x again", item)
		}
		if added[i] || !onlyNew {
			m.copies[string(item)]++
			m.held = append(m.held, item)
		}
	}
	if full := uint64(len(m.held)) >= m.Summary(nil).Capacity; (err != nil || n < len(items)) && (!full || !errors.Is(err, filter.ErrFull)) {
		m.t.Fatalf("refused an item while holding %d: %v", len(m.held), err)
	}
}

func (m *model) deleteSome() {
	var items [][]byte
	for range min(len(m.held), len(m.pick())) {
		i, last := m.random.IntN(len(m.held)), len(m.held)-1
		items = append(items, m.held[i])
		m.copies[string(m.held[i])]--
		m.held[i], m.held = m.held[last], m.held[:last]
	}
	m.remove(items...)
}

func (m *model) check() {
	m.wantAll(m.held...)
	for item, copies := range m.copies {
		if got := m.Count([]byte(item)); got < copies {
			m.t.Fatalf("Count(%x) = %d, with %d copies", item, got, copies)
		}
	}
	if got := m.Summary(nil).Items; got != uint64(len(m.held)) {
		m.t.Fatalf("%d items, want %d", got, len(m.held))
	}
}

// run swells and drains the filter by turns, so that it grows and compacts.
func (m *model) run(steps int) {
	twin := m.clone()
	for i := range steps {
		switch n, addBelow := m.random.IntN(20), []int{16, 4}[4*i/steps%2]; {
		case n == 19:
			m.Compact(m.e)
		case n < addBelow:
			m.addSome(n%4 == 0)
		default:
			m.deleteSome()
		}
		if i%10 == 0 {
			m.check()
			m.replayOn(twin)
			m.wantEqual(m.clone())
		}
	}
}

func TestRandomOperationsAgainstAMultiset(t *testing.T) {
	var all []Settings
	for _, rate := range []float64{0.9, 0.2, 0.01, 3e-4, 1e-6, 1e-11} {
		all = append(all, growing(1, rate), growing(30, rate), growing(500, rate), fixed(Cuckoo, 400, rate), fixed(Bloom, 900, rate))
	}
	for seed, s := range all {
		for _, universe := range []uint64{300, 20000} {
			t.Run(fmt.Sprintf("%s/%d/%g/%d", kindNames[s.Kind], s.Capacity, s.Error, universe), func(t *testing.T) {
				s.Seed = uint64(seed % 2 * seed)
				m := model{
					rig: newRig(t, s), random: rand.New(rand.NewPCG(uint64(seed), universe)),
					universe: numbered(0, universe), copies: map[string]uint64{},
				}
				m.run(int(scaled(400)))
			})
		}
	}
}
