package store

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	"winnow/internal/filter/bloom"
	"winnow/internal/slab"
	"winnow/internal/value"
)

type dbKey struct {
	db   int
	name string
}

type modelKey struct {
	seed     uint64 // of its filter, which tells one value from another
	deadline int64
}

// A keyspaceModel is a store and a map that should agree.
type keyspaceModel struct {
	*testing.T
	*Store
	tx   *Tx
	rng  *rand.Rand
	now  int64
	keys map[dbKey]modelKey
}

func newKeyspaceModel(t *testing.T, seed uint64) *keyspaceModel {
	m := &keyspaceModel{T: t, rng: rand.New(rand.NewPCG(seed, 0)), now: 1000, keys: map[dbKey]modelKey{}}
	m.Store = New(testTypes, func() int64 { return m.now })
	m.tx = m.NewTx(1)
	return m
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (m *keyspaceModel) require(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

func (m *keyspaceModel) put(k dbKey, deadline int64) {
	mk := modelKey{seed: m.rng.Uint64N(4), deadline: deadline}
	m.tx.LockKey([]byte(k.name), true)
	defer m.tx.Unlock()
	f := must(bloom.New(bloom.Settings{Capacity: 4, Error: 0.01, Expansion: 2, Seed: mk.seed}, m.tx.Pool()))
	must(m.tx.Put(k.db, []byte(k.name), f, deadline))
	m.keys[k] = mk
}

func (m *keyspaceModel) delete(k dbKey) {
	m.tx.LockKey([]byte(k.name), true)
	defer m.tx.Unlock()
	m.tx.Delete(m.tx.Get(k.db, []byte(k.name)))
	delete(m.keys, k)
}

func (m *keyspaceModel) randomKey() dbKey {
	return dbKey{15 * m.rng.IntN(2), fmt.Sprintf("%0*d", m.rng.IntN(3)*50, m.rng.IntN(300))}
}

func (m *keyspaceModel) randomDeadline() int64 {
	return m.rng.Int64N(2) * (m.now + 1 + m.rng.Int64N(500))
}

func (m *keyspaceModel) passTime(ms int64) {
	m.now += ms
	maps.DeleteFunc(m.keys, func(_ dbKey, mk modelKey) bool { return mk.deadline != 0 && mk.deadline <= m.now })
}

func (m *keyspaceModel) flush(db int) {
	m.tx.Lock(AllLocks(), true)
	m.tx.Flush(db)
	m.tx.Unlock()
	maps.DeleteFunc(m.keys, func(k dbKey, _ modelKey) bool { return k.db == db })
}

func (m *keyspaceModel) swap(a, b int) {
	m.tx.Lock(AllLocks(), true)
	m.tx.Swap(a, b)
	m.tx.Unlock()
	swapped := map[dbKey]modelKey{}
	for k, mk := range m.keys {
		swapped[dbKey{a + b - k.db, k.name}] = mk
	}
	m.keys = swapped
}

func (m *keyspaceModel) change(k, other dbKey) {
	var locks Locks
	m.Cover(&locks, []byte(k.name))
	m.Cover(&locks, []byte(other.name))
	m.tx.Lock(locks, true)
	defer m.tx.Unlock()
	e := m.tx.Get(k.db, []byte(k.name))
	mk, exists := m.keys[k]
	switch op := m.rng.IntN(6); {
	case exists != (e != nil):
		m.Fatalf("%v should exist: %v", k, exists)
	case !exists:
	case op == 0:
		m.require(m.tx.Rename(e, []byte(other.name)))
		delete(m.keys, k)
		m.keys[dbKey{k.db, other.name}] = mk
	case op == 1 && k != other:
		m.require(m.tx.Copy(e, other.db, []byte(other.name)))
		m.keys[other] = mk
	case op == 2:
		m.keys[k] = modelKey{mk.seed, m.randomDeadline()}
		m.tx.SetDeadline(e, m.keys[k].deadline)
	case op == 4:
		m.tx.Move(e, other.db)
		delete(m.keys, k)
		m.keys[dbKey{other.db, k.name}] = mk
	case op == 3:
		m.tx.Delete(e)
		delete(m.keys, k)
	default:
		addItems(m.tx, e, randomItems(m.rng, 10))
	}
}

func seedOf(v value.Value) uint64 { return uint64(v.AppendHeader(nil)[9]) } // after the rate and the expansion

// compare requires, after a sweep, the same keys, and totals that add up.
func (m *keyspaceModel) compare(sweeper *Sweeper) {
	got, want := map[dbKey]modelKey{}, Stats{}
	eachEntry(m.Store, func(e *Entry) {
		got[dbKey{int(m.dbOf(e)), e.Key()}] = modelKey{seedOf(e.Value()), e.Deadline()}
		want.Used += e.Size()
		want.Keys[m.dbOf(e)]++
		want.Deadlines[m.dbOf(e)] += min(e.Deadline(), 1)
	})
	if !maps.Equal(got, m.keys) {
		m.Fatalf("the store has %v, and should have %v", got, m.keys)
	}
	sweeper.Sweep()
	stats := m.Stats()
	stats.Changes, stats.Expired = 0, 0
	if stats != want {
		m.Fatalf("the totals are %+v, and should be %+v", stats, want)
	}
}

func TestKeyspaceMatchesAMap(t *testing.T) {
	for seed := range uint64(3) {
		m := newKeyspaceModel(t, seed)
		sweeper := m.NewSweeper()
		for i := range 20000 {
			switch n := m.rng.IntN(5000); {
			case n == 0:
				m.flush(m.randomKey().db)
			case n < 20:
				m.swap(0, 15)
			case n < 200:
				m.passTime(m.rng.Int64N(20))
			case n < 2000:
				m.put(m.randomKey(), m.randomDeadline())
			default:
				m.change(m.randomKey(), m.randomKey())
			}
			if i%500 == 0 {
				m.compare(sweeper)
			}
		}
		for k := range m.keys {
			m.delete(k)
		}
		m.compare(sweeper)
		if m.Stats().Used != 0 {
			t.Fatalf("an empty store counts %d bytes", m.Stats().Used)
		}
	}
}

func TestScanVisitsLastingKeysOnceThroughResizing(t *testing.T) {
	const lasting, passing = 500, 12000
	m := newKeyspaceModel(t, 1)
	for i := range lasting {
		m.put(dbKey{0, fmt.Sprint("lasting", i)}, 0)
	}
	visits, steps := map[string]int{}, 0
	for cursor := uint64(0); steps == 0 || cursor != 0; steps++ {
		cursor = m.tx.Scan(0, cursor, 1+m.rng.IntN(3), func(e *Entry) { visits[e.Key()]++ })
		if steps%40 != 0 {
			continue
		}
		// Aiming at the cursor's own index makes it grow and shrink while the cursor is inside it.
		var crowd []dbKey
		for i := range passing {
			if k := (dbKey{0, fmt.Sprint(i)}); uint64(m.placeOf([]byte(k.name)).shard) == cursor/endOfIndex {
				m.put(k, 0)
				crowd = append(crowd, k)
			}
		}
		cursor = m.tx.Scan(0, cursor, 1+m.rng.IntN(20), func(e *Entry) { visits[e.Key()]++ })
		for _, k := range crowd {
			m.delete(k)
		}
	}
	for k := range m.keys {
		if visits[k.name] != 1 {
			t.Errorf("%s was visited %d times", k.name, visits[k.name])
		}
	}
}

func TestKeysExpireUntouched(t *testing.T) {
	const keys = 3 * perHold
	m := newKeyspaceModel(t, 1)
	for i := 0; len(m.keys) < keys; i++ {
		if name := fmt.Sprint(i); m.placeOf([]byte(name)).shard == 0 { // more than one hold of the lock deals with
			m.put(dbKey{i % 2, name}, m.now+10)
		}
	}
	sweeper := m.NewSweeper()
	m.passTime(9)
	m.compare(sweeper)
	m.passTime(1)
	m.compare(sweeper)
	if m.Stats().Expired != keys || m.Stats().Used != 0 {
		t.Fatalf("%+v", m.Stats())
	}
}

func TestRefusalAtTheMemoryLimitChangesNothing(t *testing.T) {
	m := newKeyspaceModel(t, 1)
	m.put(dbKey{0, "a"}, 0)
	m.put(dbKey{0, "b"}, 0)
	var journal memoryJournal
	m.SetJournal(&journal)
	m.SetMaxMemory(m.Stats().Used + 20)

	m.tx.Lock(AllLocks(), true)
	a := m.tx.Get(0, []byte("a"))
	_, putErr := m.tx.Put(0, []byte("c"), must(bloom.New(bloom.Settings{Capacity: 1, Error: 0.1}, m.tx.Pool())), 0)
	errs := []error{putErr, m.tx.Copy(a, 0, []byte("c")), m.tx.Rename(a, make([]byte, 1000))}
	m.tx.Unlock()
	for i, err := range errs {
		if !errors.Is(err, slab.ErrNoMemory) {
			t.Errorf("change %d: %v", i, err)
		}
	}
	m.compare(m.NewSweeper())
	if len(journal.records) > 0 {
		t.Errorf("records were made: %q", journal.records)
	}
}
