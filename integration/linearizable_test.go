package integration

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// A tinyWorld is three counting filters of two items: 0 for a key that is absent, else 1 + the item's count.
type tinyWorld [3][2]int

// A tinyOp is a request on key, and for some on the other key too.
type tinyOp struct {
	verb             string
	key, other, item int
}

var tinyVerbs = []string{"add", "add", "add", "addnx", "delete", "count", "count", "drop", "rename", "copy", "both", "peek", "flush"}

func (op tinyOp) commands(prefix string) []string {
	key, other := fmt.Sprint(prefix, op.key), fmt.Sprint(prefix, op.other)
	on := func(name, key string) string { return fmt.Sprint(name, " ", key, " ", op.item) }
	return map[string][]string{
		"add": {on("CF.ADD", key)}, "addnx": {on("CF.ADDNX", key)}, "delete": {on("CF.DEL", key)}, "count": {on("CF.COUNT", key)},
		"drop": {"DEL " + key}, "rename": {"RENAME " + key + " " + other}, "copy": {"COPY " + key + " " + other + " REPLACE"}, "flush": {"FLUSHALL"},
		"both": {"MULTI", on("CF.ADDNX", key), on("CF.ADD", other), "EXEC"},
		"peek": {"MULTI", on("CF.COUNT", key), on("CF.COUNT", other), "EXEC"},
	}[op.verb]
}

func (w *tinyWorld) count(key, item int) int { return max(w[key][item]-1, 0) }

func (w *tinyWorld) add(key, item int, onlyNew bool) string {
	if onlyNew && w.count(key, item) > 0 {
		return ":0"
	}
	w[key] = [2]int{max(w[key][0], 1), max(w[key][1], 1)}
	w[key][item]++
	return ":1"
}

// apply returns the reply that the operation should get.
func (w *tinyWorld) apply(op tinyOp) string {
	exists := min(w[op.key][0], 1)
	switch op.verb {
	case "add", "addnx":
		return w.add(op.key, op.item, op.verb == "addnx")
	case "both":
		return "[ " + w.add(op.key, op.item, true) + " " + w.add(op.other, op.item, false) + " ]"
	case "count":
		return ":" + strconv.Itoa(w.count(op.key, op.item))
	case "peek":
		return fmt.Sprintf("[ :%d :%d ]", w.count(op.key, op.item), w.count(op.other, op.item))
	case "flush":
		*w = tinyWorld{}
		return `+"OK"`
	case "drop":
		w[op.key] = [2]int{}
		return ":" + strconv.Itoa(exists)
	}
	if exists == 0 {
		return map[string]string{"copy": ":0", "rename": `-"ERR no such key"`, "delete": `-"Not found"`}[op.verb]
	}
	return w.applyToExisting(op)
}

func (w *tinyWorld) applyToExisting(op tinyOp) string {
	switch op.verb {
	case "copy":
		w[op.other] = w[op.key]
		return ":1"
	case "rename":
		w[op.other], w[op.key] = w[op.key], [2]int{}
		return `+"OK"`
	}
	deleted := min(w.count(op.key, op.item), 1)
	w[op.key][op.item] -= deleted
	return ":" + strconv.Itoa(deleted)
}

var tinyModel = porcupine.Model{
	Init: func() any { return tinyWorld{} },
	Step: func(state, input, output any) (bool, any) {
		w := state.(tinyWorld)
		reply := w.apply(input.(tinyOp))
		return reply == output, w
	},
}

func recordHistory(c *rawConn, rng *rand.Rand, prefix string, start time.Time) (history []porcupine.Operation) {
	for range 300 {
		op := tinyOp{verb: tinyVerbs[rng.IntN(len(tinyVerbs))], key: rng.IntN(3), item: rng.IntN(2)}
		op.other = (op.key + 1 + rng.IntN(2)) % 3
		commands, call, reply := op.commands(prefix), time.Since(start), ""
		err := c.write(strings.Join(commands, "\r\n") + "\r\n")
		for i := 0; i < len(commands) && err == nil; i++ {
			reply, err = c.TryRead()
		}
		if err != nil {
			c.t.Error(err)
			break
		}
		history = append(history, porcupine.Operation{Input: op, Call: int64(call), Output: reply, Return: int64(time.Since(start))})
	}
	return history
}

func TestConcurrentHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	// Eight processors give the server several event loops, so that commands really overlap.
	s := launch{Env: []string{"GOMAXPROCS=8"}, Flags: []string{"--cf-error-rate", "1e-9", "--cf-initial-size", "4000"}}.start(t)
	saver := s.Dial(2)
	go saveUntilKilled(saver)
	for round, fsync := range []string{"no", "everysec", "always"} {
		s.Dial(2).Expect(`+"OK"`, "CONFIG", "SET", "appendfsync", fsync)
		var mu sync.Mutex
		var wg sync.WaitGroup
		var history []porcupine.Operation
		start := time.Now()
		for client := range uint64(6) {
			c := s.Dial(2)
			wg.Go(func() {
				own := recordHistory(c, rand.New(rand.NewPCG(uint64(round), client)), fsync, start)
				mu.Lock()
				defer mu.Unlock()
				history = append(history, own...)
			})
		}
		wg.Wait()
		if result := porcupine.CheckOperationsTimeout(tinyModel, history, patience); result != porcupine.Ok {
			t.Fatalf("appendfsync %s: the history of %d operations is %v", fsync, len(history), result)
		}
	}
}
