package slab

import (
	"errors"
	"testing"
)

func TestNotesNeverOutgrowTheirTable(t *testing.T) {
	for _, words := range []int{1250, ChunkWords + 300} {
		p := NewPool(0)
		s, _ := p.New(words)
		backlog := p.Budget.NewBacklog()
		view := backlog.View(s, func() {})
		view.Freeze()
		for i := range 4 * words {
			s.Set(i*7%words, 1)
			if held := backlog.copies.Load(); held == 0 || held > s.Size() {
				t.Fatalf("a table of %d bytes has %d of notes", s.Size(), held)
			}
		}
		p.Free(s)
		view.Close()
		if backlog.copies.Load() != 0 || backlog.freed.Load() != 0 {
			t.Errorf("a closed view holds %d and %d bytes", backlog.copies.Load(), backlog.freed.Load())
		}
	}
}

func TestWastefulRoundingCountsTowardTheLimit(t *testing.T) {
	const limit, words, taken = 32 << 20, 4<<10 + 1, 40 << 10 // the heap gives five pages for just over four
	p := NewPool(limit)
	var tables []*Slab
	for {
		s, err := p.New(words)
		if err != nil {
			break
		}
		tables = append(tables, s)
	}
	if total := len(tables) * taken; total < limit || total > limit*105/100+baseRounding {
		t.Errorf("a limit of %d let the heap take %d bytes", limit, total)
	}
	for _, s := range tables {
		p.Free(s)
	}
	if p.Budget.rounding.Load() != 0 {
		t.Errorf("%d bytes of rounding are left", p.Budget.rounding.Load())
	}
}

func TestTablesStayWithinTheLimitOnMappings(t *testing.T) {
	if raceDetector {
		t.Skip("nothing is mapped under the race detector")
	}
	defer func(original func() int64) { maxMapCount = original }(maxMapCount)
	waitForUnmapping(0)
	before := mappings.Load()
	allowed := 5 * (before + 4)
	maxMapCount = func() int64 { return allowed }
	p := NewPool(0)
	defer p.Forget()
	for range 10 {
		s, err := p.New(mapThreshold / 8)
		if err != nil {
			t.Fatal(err)
		}
		defer p.Free(s)
	}
	if made := mappings.Load() - before; made != 4 {
		t.Errorf("%d of 10 tables were mapped, and 4 may be", made)
	}
	for range allowed {
		s, err := p.New(alwaysMapped / 8)
		if errors.Is(err, ErrNoMemory) && errors.Is(err, errTooManyMappings) {
			return
		}
		defer p.Free(s)
	}
	t.Error("large tables were never refused")
}
