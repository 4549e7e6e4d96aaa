package window

import (
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// A model runs random adds and changes of the clock on a filter that makes no
// false positive, and knows how long ago each item's window began.
type model struct {
	*rig
	random *rand.Rand
	items  [][]byte
	// age is the time that has really passed since then. settled leaves out what
	// came before the clock last went back, which no filter could know of.
	age, settled map[int]int64
}

func (m *model) span() int64 {
	window := m.settings.WindowMs
	return m.random.Int64N([]int64{3, window/10 + 1, window/3 + 1, window + 1, 3 * window}[m.random.IntN(5)])
}

func (m *model) addSome(keep bool) {
	from := m.random.IntN(len(m.items))
	items := m.items[from:min(from+1+m.random.IntN(1+m.random.IntN(80)), len(m.items))]
	there, added := make([]bool, len(items)), make([]bool, len(items))
	m.Contains(items, there, m)
	add := m.AddNew
	if keep {
		add = m.AddAbsent
	}
	if _, err := add(items, added, m, m.e); err != nil {
		m.t.Fatal(err)
	}
	for i := range items {
		if added[i] == there[i] {
			m.t.Fatalf("an item was there: %v, and is new: %v", there[i], added[i])
		}
		if added[i] || !keep {
			m.age[from+i], m.settled[from+i] = 0, 0
		}
	}
}

// check asks a filter for every item.
func (m *model) check(f *Filter) {
	found := make([]bool, len(m.items))
	f.Contains(m.items, found, m)
	window := m.settings.WindowMs
	for i, age := range m.age {
		if !found[i] && age <= window || found[i] && 10*m.settled[i] >= 11*window {
			m.t.Fatalf("%+v: found is %v at age %d (%d settled)", m.settings, found[i], age, m.settled[i])
		}
	}
	if got := f.Summary(m).Items; got != uint64(countTrue(found)) {
		m.t.Fatalf("%+v: %d items are counted, and %d found", m.settings, got, countTrue(found))
	}
}

// The replica only ever applies the log. Now and then it takes over.
func TestAnItemStaysForAWindowAndIsGoneByOneAndATenth(t *testing.T) {
	for seed := range uint64(18) {
		random := rand.New(rand.NewPCG(seed, 1))
		s := growing(1+random.Uint64N(150), []float64{1e-7, 1e-9, 1e-13}[seed%3])
		s.WindowMs = 1 + random.Int64N([]int64{40, 5000, MaxWindowMs / 100}[random.IntN(3)])
		s.Seed = seed % 2 * seed
		m := model{rig: newRig(t, s), random: random, items: numbered(0, 200), age: map[int]int64{}, settled: map[int]int64{}}
		replica := m.clone()
		for range 150 {
			choice := random.IntN(16)
			switch {
			case choice == 0:
				m.now -= min(m.span(), m.now)
				clear(m.settled)
				m.advance(m.now, m.e) // as the store's sweeper does
			case choice == 1:
				replica.now = m.now
				m.rig, replica = replica, m.clone()
			case choice < 8:
				passed := m.span()
				m.now += passed
				for i := range m.age {
					m.age[i] += passed
					m.settled[i] += passed
				}
				if choice%2 == 0 {
					m.sweep()
				}
			default:
				m.addSome(choice < 11)
			}
			m.replayOn(replica)
			m.check(replica.Filter)
		}
	}
}

func TestAReplicaWhoseClockIsBehindLosesNothing(t *testing.T) {
	for _, behind := range []int64{1, tickMs, 10 * minute} {
		r := newRig(t, growing(1000, 1e-6))
		replica, first, second := r.clone(), numbered(0, 500), numbered(500, 500)
		r.put(first)
		r.replayOn(replica)
		replica.now = r.now - behind
		replica.wantAll(first)
		replica.put(second)
		replica.now += minute
		replica.wantAll(slices.Concat(first, second))
		replica.now += minute / 10
		if got := replica.hits(slices.Concat(first, second)); got != 0 {
			t.Errorf("%d ms behind: %d items outlast 1.1 windows", behind, got)
		}
	}
}

func TestDueIsWhenTheNextItemGoesAndAnIdleFilterThenExpires(t *testing.T) {
	s := growing(100, 1e-6)
	s.ExpireIdle = true
	r := newRig(t, s)
	r.put(numbered(0, 1))
	r.now += 5 * tickMs
	r.put(numbered(1, 1))
	cleared, err := r.Cleared(slab.NewPool(0))
	if err != nil || cleared.(*Filter).Due() != r.Due() {
		t.Errorf("a cleared filter would never expire (%v)", err)
	}
	for left := 2; left > 0; left-- {
		r.now = r.Due() - 1
		if r.hits(numbered(0, 2)) != left || r.Expired() {
			t.Fatalf("an item went before it was due, with %d left", left)
		}
		r.now++
		r.sweep()
		if r.hits(numbered(0, 2)) != left-1 {
			t.Fatalf("no item went when it was due, with %d left", left)
		}
	}
	if r.Due() != 0 || !r.Expired() {
		t.Errorf("empty, it is due at %d and expired is %v", r.Due(), r.Expired())
	}
}

func TestWhatChangesNothingLogsNothing(t *testing.T) {
	r, items := newRig(t, growing(100, 0.01)), numbered(0, 50)
	r.put(items)
	r.e.Log = nil
	r.now += tickMs - 1
	r.put(items)
	if r.e.Log != nil {
		t.Errorf("adds within the same tick log %x", r.e.Log)
	}
}

func TestEveryWidthKeepsItsSlotsApart(t *testing.T) {
	for width := uint8(minWidth); width <= maxWidth; width++ {
		pool := slab.NewPool(0)
		f, err := newFilter(growing(1000, 0.5), shape{limit: 930, blocks: 2, buckets: 130, width: width}, pool)
		if err != nil {
			t.Fatal(err)
		}
		r := adopt(t, f, pool, 1e12)
		for step := range uint64(24) {
			r.now += tickMs
			r.put(numbered(68*step, 68))
		}
		r.wantAll(numbered(68*11, 68*liveTicks))
		if got, most := r.hits(numbered(0, 68*11)), 68*11*f.first.rate(930); float64(got) > 2*most+3 {
			t.Errorf("width %d: %d expired items are found", width, got)
		}
	}
}

func TestAFrozenViewSeesNoLaterWrite(t *testing.T) {
	r := newRig(t, growing(20_000, 1e-6))
	r.put(numbered(0, 5000))
	r.now += minute / 2
	r.put(numbered(5000, 10_000))
	before := value.Tables(r.clone().Filter)[0].Words()
	view := r.first.slab.View()
	view.Freeze()
	r.now += 2 * minute / 3
	r.put(numbered(14_000, 3000))
	got := view.Next(make([]uint64, slab.ChunkWords))
	view.Close()
	if !slices.Equal(got, before) {
		t.Error("the table changed under its view")
	}
}
