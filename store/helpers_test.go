package store

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"

	"github.com/cespare/xxhash/v2"

	"winnow/internal/filter"
	"winnow/internal/filter/bloom"
	"winnow/internal/filter/counting"
	"winnow/internal/sketch/cms"
	"winnow/internal/value"
)

var testTypes = []*value.Type{bloom.FilterType, bloom.OverflowingType, bloom.UnreservedType, bloom.WindowType, counting.CuckooType, counting.BloomType, cms.Type}

type memoryJournal struct {
	mu      sync.Mutex
	records []byte
}

func (j *memoryJournal) Append(records []byte) uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.records = append(j.records, records...)
	return uint64(len(j.records))
}

func eachEntry(s *Store, visit func(*Entry)) {
	for db := range Databases {
		s.NewTx(0).Scan(db, 0, 1<<30, visit)
	}
}

// fingerprints describes every bit of every key.
func fingerprints(s *Store) map[dbKey]string {
	prints := map[dbKey]string{}
	eachEntry(s, func(e *Entry) {
		text := fmt.Sprintf("deadline %d, type %d, header %x", e.Deadline(), e.Value().Type().ID, e.Value().AppendHeader(nil))
		for _, t := range value.Tables(e.Value()) {
			text += fmt.Sprintf(", table %x of %d", xxhash.Sum64(t.Bytes()), t.Tally)
		}
		prints[dbKey{int(s.dbOf(e)), e.Key()}] = text
	})
	return prints
}

// itemRange is how many distinct items there are.
const itemRange = 2000

func randomItems(rng *rand.Rand, n int) (items [][]byte) {
	for range n {
		items = append(items, strconv.AppendInt(nil, rng.Int64N(itemRange), 10))
	}
	return items
}

// addItems leaves out the items that a full value refuses.
func addItems(tx *Tx, e *Entry, items [][]byte) {
	tx.Update(e, func(edit *value.Edit) {
		switch v := e.Value().(type) {
		case filter.Counting:
			_, _ = v.Add(items, edit)
		case filter.Filter:
			_, _ = v.AddNew(items, make([]bool, len(items)), tx, edit)
		case *cms.Sketch:
			for _, item := range items {
				_, _ = v.Add(item, 1, edit)
			}
		}
	})
}
