package integration

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A shieldedTable stands for the database in the recipe "Shield a database" of docs/recipes.md.
type shieldedTable struct {
	// writes is read-locked for the whole of each write, so that taking it waits for those that have begun.
	writes sync.RWMutex
	mu     sync.Mutex // This guards rows.
	rows   []string
}

func (table *shieldedTable) export() []string {
	table.mu.Lock()
	defer table.mu.Unlock()
	return slices.Clone(table.rows)
}

// write is the recipe's writer. The pause after each add lets the steps of a build fall in between.
func (table *shieldedTable) write(c *rawConn, row string, pause time.Duration) error {
	table.writes.RLock()
	defer table.writes.RUnlock()
	for _, key := range []string{"users:next", "users"} {
		reply, err := c.Try("BF.INSERT", key, "NOCREATE", "ITEMS", row)
		if err != nil {
			return err
		}
		if reply[0] == '-' && reply != `-"ERR not found"` {
			return fmt.Errorf("adding to %s: %s", key, reply)
		}
		time.Sleep(pause)
	}
	table.mu.Lock()
	defer table.mu.Unlock()
	table.rows = append(table.rows, row)
	return nil
}

// build is the recipe's build.
func (table *shieldedTable) build(t *testing.T, s *instance, c *rawConn) {
	c.Expect(":0", "DEL", "users:next")
	c.Expect(`+"OK"`, "BF.RESERVE", "users:next", "1e-6", "20000")
	table.writes.Lock()
	table.writes.Unlock() //nolint:staticcheck // The lock is taken only to wait for earlier writes.
	if got := loadInto(t, s, strings.Join(table.export(), "\n"), "users:next"); got.Code != 0 {
		t.Fatalf("load gave %+v", got)
	}
	c.Expect(`+"OK"`, "RENAME", "users:next", "users")
}

func TestShieldingRecipeHidesNoRowUnderLiveWriters(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	table := &shieldedTable{rows: []string{"first"}}
	var writers sync.WaitGroup
	var stopped atomic.Bool
	stopWriters := func() {
		stopped.Store(true)
		writers.Wait()
	}
	defer stopWriters()
	for writer, pause := range []time.Duration{time.Millisecond, time.Millisecond, 2 * time.Millisecond, 5 * time.Millisecond} {
		c := s.Dial(2)
		writers.Go(func() {
			for i := 0; !stopped.Load(); i++ {
				if err := table.write(c, fmt.Sprint(writer, ":", i), pause); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	c := s.Dial(2)
	for swap := range 20 {
		table.build(t, s, c)
		// Rows that were being written during the swap must be among those checked.
		before := len(table.export())
		eventually(t, "more rows", func() bool { return len(table.export()) >= before+8 })
		found := c.Do(append([]string{"BF.MEXISTS", "users"}, table.export()...)...)
		if hidden := strings.Count(found, ":0"); hidden > 0 || found[0] != '[' {
			t.Fatalf("swap %d hid %d rows: %.100s", swap, hidden, found)
		}
	}
	stopWriters()
	c.Expect(`[ "users" ]`, "KEYS", "*")
}
