package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/filter/bloom"
	"winnow/internal/filter/counting"
	"winnow/internal/sketch/cms"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// makers give values that a snapshot copies at once, reads in one chunk, and reads in several.
var makers = []func(*slab.Pool) value.Value{
	overflowingMaker(8), overflowingMaker(20_000), unreservedMaker(0), unreservedMaker(10_000),
	bloomMaker(8), bloomMaker(600), bloomMaker(10_000), bloomMaker(250_000),
	countingMaker(counting.Cuckoo, 8), countingMaker(counting.Cuckoo, 250_000), countingMaker(counting.Bloom, 3000),
	func(p *slab.Pool) value.Value { return must(cms.New(2500, 2, p)) },
	func(p *slab.Pool) value.Value {
		return must(bloom.NewWindow(bloom.Settings{Capacity: 600, Error: 0.01, Expansion: 2}, 60, p))
	},
}

func bloomMaker(capacity uint64) func(*slab.Pool) value.Value {
	return func(p *slab.Pool) value.Value {
		return must(bloom.New(bloom.Settings{Capacity: capacity, Error: 0.001, Expansion: 2}, p))
	}
}

// overflowingMaker gives reserved filters that are about to overflow.
func overflowingMaker(capacity uint64) func(*slab.Pool) value.Value {
	return func(p *slab.Pool) value.Value {
		f := must(bloom.New(bloom.Settings{Capacity: capacity, Error: 0.001, Expansion: 2, Overflows: true}, p))
		value.Tables(f)[0].Tally = capacity - 8
		return f
	}
}

// unreservedMaker gives filters that start with that many items.
func unreservedMaker(items int) func(*slab.Pool) value.Value {
	original := sync.OnceValue(func() value.Value {
		f := must(bloom.NewUnreserved(bloom.Settings{Capacity: 100, Error: 1e-5, Expansion: 2}))
		batch := make([][]byte, items)
		for i := range batch {
			batch[i] = fmt.Append(nil, "first", i)
		}
		must(f.AddNew(batch, make([]bool, items), nil, &value.Edit{Pool: slab.NewPool(0)}))
		return f
	})
	return func(p *slab.Pool) value.Value { return must(value.Clone(original(), p)) }
}

func countingMaker(kind counting.Kind, capacity uint64) func(*slab.Pool) value.Value {
	return func(p *slab.Pool) value.Value {
		return must(counting.New(counting.Settings{Kind: kind, Capacity: capacity, Error: 0.001, Expansion: 2, BucketSize: 2, MaxIterations: 20}, p))
	}
}

// A busyStore has a journal, and a clock that only its writers move.
type busyStore struct {
	*Store
	journal memoryJournal
	clock   atomic.Int64
}

func newBusyStore() *busyStore {
	s := new(busyStore)
	s.clock.Store(1000)
	s.Store = New(testTypes, s.clock.Load)
	s.SetJournal(&s.journal)
	return s
}

// A meddler changes keys in every way.
type meddler struct {
	*busyStore
	tx      *Tx
	sweeper *Sweeper
	rng     *rand.Rand
	// The keys that it changes start with prefix, and are in the first databases.
	prefix    string
	databases int
}

func (s *busyStore) newMeddler(seed uint64) *meddler {
	return &meddler{s, s.NewTx(1), s.NewSweeper(), rand.New(rand.NewPCG(seed, 0)), "", 2}
}

func (m *meddler) meddle(changes int) {
	for range changes {
		switch n := m.rng.IntN(400); {
		case n == 0:
			m.tx.Lock(AllLocks(), true)
			m.tx.Flush(m.rng.IntN(2))
			m.tx.Unlock()
		case n < 4:
			m.tx.Lock(AllLocks(), true)
			m.tx.Swap(m.rng.IntN(2), m.rng.IntN(3))
			m.tx.Unlock()
		case n < 20:
			m.clock.Add(m.rng.Int64N(20))
			m.sweeper.Sweep()
		default:
			m.changeKey(m.rng.IntN(len(makers)))
		}
	}
}

func (m *meddler) changeKey(kind int) {
	db, key, other := m.rng.IntN(m.databases), fmt.Append(nil, m.prefix, kind, m.rng.IntN(3)), fmt.Append(nil, m.prefix, kind, m.rng.IntN(3))
	var locks Locks
	m.Cover(&locks, key)
	m.Cover(&locks, other)
	m.tx.Lock(locks, true)
	defer m.tx.Unlock()
	e := m.tx.Get(db, key)
	switch op := m.rng.IntN(20); {
	case e == nil || op == 0: // as CLEAR does
		addItems(m.tx, must(m.tx.Put(db, key, makers[kind](m.tx.Pool()), 0)), randomItems(m.rng, 50))
	case op == 1:
		m.tx.Delete(e)
	case op == 2:
		m.tx.SetDeadline(e, m.tx.Now()+1+m.rng.Int64N(50))
	case op < 5:
		must(0, m.tx.Rename(e, other))
	case op < 7 && !bytes.Equal(key, other):
		must(0, m.tx.Copy(e, m.rng.IntN(m.databases), other))
	case op < 10:
		m.merge(e, m.tx.Get(db, other))
	case op < 12:
		m.deleteItems(e)
	case op == 12:
		m.tx.Move(e, m.databases-1-db)
	default:
		addItems(m.tx, e, randomItems(m.rng, 1+m.rng.IntN(150)))
	}
}

func (m *meddler) merge(e, source *Entry) {
	if source == nil || source == e {
		return
	}
	switch v := e.Value().(type) {
	case *cms.Sketch:
		_ = m.tx.Merge(e, cms.Plan([]int64{1, 2}), []*Entry{e, source}) // it may overflow
	case bloom.Mergeable:
		if plan, err := bloom.PlanMerge([]bloom.Mergeable{v, source.Value().(bloom.Mergeable)}); err == nil {
			must(0, m.tx.Merge(e, plan, []*Entry{source}))
		}
	}
}

func (m *meddler) deleteItems(e *Entry) {
	if f, ok := e.Value().(filter.Counting); ok {
		m.tx.Update(e, func(edit *value.Edit) {
			f.Delete(randomItems(m.rng, 1000), make([]bool, 1000), edit)
			f.Compact(edit)
		})
	}
}

// A tape is a Sink that can be played to a Loader. It calls between after each thing that it takes.
type tape struct {
	steps   []func(*Loader) error
	between func() error
}

func (tp *tape) add(step func(*Loader) error) error {
	tp.steps = append(tp.steps, step)
	return tp.between()
}

func (tp *tape) Records(records []byte) error {
	records = slices.Clone(records)
	return tp.add(func(l *Loader) error { return l.Apply(records) })
}

func (tp *tape) Chunk(table, offset uint64, data []byte) error {
	data = slices.Clone(data)
	return tp.add(func(l *Loader) error {
		dst, err := l.Chunk(table, offset, len(data))
		copy(dst, data)
		return err
	})
}

func (tp *tape) EndTable(table, tally uint64) error {
	return tp.add(func(l *Loader) error { return l.EndTable(table, tally) })
}

// load returns a new store of the snapshot and those records, at a fixed time.
func (tp *tape) load(t *testing.T, records []byte, now int64) *Store {
	t.Helper()
	s := New(testTypes, func() int64 { return now })
	t.Cleanup(s.Close)
	l := s.NewLoader()
	defer l.Close()
	for _, step := range append(tp.steps, func(l *Loader) error { return l.Apply(records) }) {
		if err := step(l); err != nil {
			t.Fatal(err)
		}
	}
	if l.DropUnfinished() {
		t.Fatalf("unfinished: %v", l.Lost())
	}
	return s
}

func (s *busyStore) cut() (sn *Snapshot, position uint64) {
	return s.Cut(func() { position = s.journal.Append(nil) }), position
}

func requireSameKeys(t *testing.T, got, want *Store) {
	t.Helper()
	if g, w := fingerprints(got), fingerprints(want); !maps.Equal(g, w) {
		for k := range w {
			if g[k] != w[k] {
				t.Errorf("%v is\n%s\nand should be\n%s", k, g[k], w[k])
			}
		}
		t.Fatalf("there are %d keys, and should be %d", len(g), len(w))
	}
	if g, w := got.Stats(), want.Stats(); g.Used != w.Used || g.Keys != w.Keys || g.Deadlines != w.Deadlines {
		t.Fatalf("the totals are %+v, and should be %+v", g, w)
	}
}

// found returns, for each filter, the items that it reports.
func found(s *Store) map[dbKey][]bool {
	var items [][]byte
	for i := range itemRange {
		items = append(items, []byte(strconv.Itoa(i)))
	}
	all := map[dbKey][]bool{}
	eachEntry(s, func(e *Entry) {
		flags := make([]bool, itemRange)
		if f, ok := e.Value().(filter.Filter); ok {
			f.Contains(items, flags, s.NewTx(0))
		}
		all[dbKey{int(s.dbOf(e)), e.Key()}] = flags
	})
	return all
}

func requireNoFalseNegative(t *testing.T, got, want map[dbKey][]bool) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("there are %d keys, and should be %d", len(got), len(want))
	}
	for k, flags := range want {
		for item, was := range flags {
			if was && (got[k] == nil || !got[k][item]) {
				t.Fatalf("%v has lost item %d", k, item)
			}
		}
	}
}

func requireNoLeak(t *testing.T, s *Store) {
	t.Helper()
	s.Close()
	if s.Stats().Used != 0 {
		t.Fatalf("an empty store counts %d bytes", s.Stats().Used)
	}
}

func TestSnapshotWithChangesBetweenItsSteps(t *testing.T) {
	s := newBusyStore()
	m := s.newMeddler(1)
	for round := range 8 {
		m.meddle(150)
		atCut, now := found(s.Store), s.clock.Load()
		sn, position := s.cut()
		tp := &tape{between: func() error { m.meddle(m.rng.IntN(2 + 2*round)); return nil }}
		must(0, sn.Stream(tp))
		m.meddle(20)
		requireNoFalseNegative(t, found(tp.load(t, nil, now)), atCut)
		requireSameKeys(t, tp.load(t, s.journal.records[position:], s.clock.Load()), s.Store)
	}
	requireSameKeys(t, new(tape).load(t, s.journal.records, s.clock.Load()), s.Store)
	requireNoLeak(t, s.Store)
}

func TestSnapshotWithConcurrentWriters(t *testing.T) {
	s := newBusyStore()
	s.newMeddler(0).meddle(200)
	for round := range uint64(10) {
		var done atomic.Bool
		var writers sync.WaitGroup
		for i := range uint64(3) {
			writers.Go(func() {
				for m, n := s.newMeddler(3*round+i), 0; !done.Load() && n < 150; n++ {
					m.meddle(1)
					runtime.Gosched()
				}
			})
		}
		runtime.Gosched()
		sn, position := s.cut()
		tp := &tape{between: func() error { runtime.Gosched(); return nil }}
		must(0, sn.Stream(tp))
		done.Store(true)
		writers.Wait()
		requireSameKeys(t, tp.load(t, s.journal.records[position:], s.clock.Load()), s.Store)
	}
	requireNoLeak(t, s.Store)
}

func TestFailedSnapshotLeavesTheNextWhole(t *testing.T) {
	s, errDisk := newBusyStore(), errors.New("the disk is full")
	m := s.newMeddler(2)
	for steps := 1; steps < 30; steps += 4 {
		m.meddle(150)
		sn, _ := s.cut()
		tp := new(tape)
		tp.between = func() error {
			m.meddle(3)
			if len(tp.steps) >= steps {
				return errDisk
			}
			return nil
		}
		if err := sn.Stream(tp); len(tp.steps) > steps || errors.Is(err, errDisk) != (len(tp.steps) == steps) {
			t.Fatalf("a sink that fails at step %d was called %d times: %v", steps, len(tp.steps), err)
		}
		sn, position := s.cut()
		tp = &tape{between: func() error { m.meddle(1); return nil }}
		must(0, sn.Stream(tp))
		requireSameKeys(t, tp.load(t, s.journal.records[position:], s.clock.Load()), s.Store)
	}
}

func TestSalvageNamesTheKeysThatShouldBeThere(t *testing.T) {
	s := newBusyStore()
	tx := s.NewTx(1)
	tx.Lock(AllLocks(), true)
	put := func(db int, key string) *Entry { return must(tx.Put(db, []byte(key), makers[0](tx.Pool()), 0)) }
	old := map[string]*Entry{"flushed": put(1, "flushed")}
	for _, key := range []string{"changed", "deleted", "remade", "moved", "copied"} {
		old[key] = put(0, key)
	}
	lost := len(tx.edit.Log)
	for _, e := range old {
		addItems(tx, e, [][]byte{[]byte("a")})
	}
	tx.Delete(old["deleted"])
	put(0, "remade")
	put(0, "copy")
	must(0, errors.Join(tx.Rename(old["moved"], []byte("new name")), tx.Copy(old["copied"], 0, []byte("copy"))))
	tx.Flush(1)
	tx.Unlock()

	l := New(testTypes, s.clock.Load).NewLoader()
	defer l.Close()
	must(0, l.Salvage(s.journal.records[lost:]))
	var want []string
	for _, key := range []string{"changed", "copied", "copy", "new name"} {
		want = append(want, keyName(0, []byte(key)))
	}
	if keys := l.tx.store.Stats().Keys[0]; !slices.Equal(l.Lost(), want) || keys != 1 {
		t.Fatalf("%d keys are kept, and these are lost: %q", keys, l.Lost())
	}
}
