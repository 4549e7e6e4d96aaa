package integration

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// A probedKey is one key of a history, or for the kind "pair" two that always change together.
// Each fault has a new set of keys, since every unanswered call doubles the work of checking its key.
type probedKey struct {
	kind string
	set  int
}

var probedKinds = []string{"filter", "cuckoo", "sketch", "pair"}

// String is a hash tag, so that a pair shares a slot.
func (k probedKey) String() string { return fmt.Sprint("{", k.kind, ":", k.set, "}") }

// A probe is one call on a key. Its verb is read, add, or for a cuckoo filter delete.
type probe struct {
	key  probedKey
	verb string
	n    int // the item of a filter, or the increment of a sketch
}

const probedItems = 40

// probeCommands gives each call as inline commands. # stands for the key, and $ for n.
var probeCommands = map[string]string{
	"filter make": "BF.RESERVE # 1e-9 40", "filter add": "BF.ADD # $", "filter read": "BF.EXISTS # $",
	"cuckoo make": "CF.RESERVE # 200", "cuckoo add": "CF.ADD # x", "cuckoo delete": "CF.DEL # x", "cuckoo read": "CF.COUNT # x",
	"sketch make": "CMS.INITBYDIM # 2 1", "sketch add": "CMS.INCRBY # x $", "sketch read": "CMS.QUERY # x",
	"pair make": "CMS.INITBYDIM #a 2 1;CMS.INITBYDIM #b 2 1",
	"pair add":  "MULTI;CMS.INCRBY #a x $;CMS.INCRBY #b x $;EXEC",
	"pair read": "MULTI;CMS.QUERY #a x;CMS.QUERY #b x;EXEC",
}

func (p probe) commands() []string {
	text := strings.NewReplacer("#", p.key.String(), "$", fmt.Sprint(p.n)).Replace(probeCommands[p.key.kind+" "+p.verb])
	return strings.Split(text, ";")
}

// apply returns the reply that the call should get, and the key's next state: a count, or a filter's items as bits.
func (p probe) apply(state int) (reply string, next int) {
	switch p.key.kind + " " + p.verb {
	case "filter add":
		return fmt.Sprint(":", 1-state>>p.n&1), state | 1<<p.n
	case "filter read":
		return fmt.Sprint(":", state>>p.n&1), state
	case "cuckoo add":
		return ":1", state + 1
	case "cuckoo delete":
		return fmt.Sprint(":", min(state, 1)), max(state-1, 0)
	case "cuckoo read":
		return fmt.Sprint(":", state), state
	}
	if p.verb == "add" {
		state += p.n
	}
	if p.key.kind == "pair" {
		return fmt.Sprintf("[ [ :%d ] [ :%d ] ]", state, state), state
	}
	return fmt.Sprintf("[ :%d ]", state), state
}

// unanswered is the reply of a call that may or may not have been made. Such a
// call never returns, so the checker may also place it after everything else.
const unanswered = ""

var probeModel = porcupine.Model{
	Init: func() any { return 0 },
	Step: func(state, input, output any) (bool, any) {
		reply, next := input.(probe).apply(state.(int))
		return output == unanswered || output == reply, next
	},
}

// A groupHistory is what the clients of a group have seen. mu guards the fields below it.
type groupHistory struct {
	t     *testing.T
	start time.Time
	set   atomic.Int64 // of keys, that the clients use now

	mu                      sync.Mutex
	calls                   map[probedKey][]porcupine.Operation
	openByKey               map[probedKey]int
	added                   []string // the items of the key "all" that were acknowledged
	answered, open, refused int
}

// newGroupHistory makes the keys.
func newGroupHistory(t *testing.T, c *rawConn, sets int) *groupHistory {
	commands := []string{"BF.RESERVE all 1e-6 1000"}
	for set := range sets {
		for _, kind := range probedKinds {
			commands = append(commands, probe{key: probedKey{kind, set}, verb: "make"}.commands()...)
		}
	}
	replies, err := c.tryAll(commands...)
	if err != nil || slices.ContainsFunc(replies, func(r string) bool { return r != `+"OK"` }) {
		t.Fatalf("making the keys: %.500s, error %v", replies, err)
	}
	return &groupHistory{t: t, start: time.Now(), openByKey: map[probedKey]int{}, calls: map[probedKey][]porcupine.Operation{}}
}

// An onceClient sends each call once, and connects again after any failure.
type onceClient struct {
	t       testing.TB
	addr    string
	timeout time.Duration
	conn    *rawConn
}

// notSent is the reply when there was no connection to send a call on.
const notSent = `-"not sent"`

var movedTo = regexp.MustCompile(`^-"MOVED \d+ (.*)"$`)

// call returns the last reply, the first error that the server gave, or unanswered.
// It follows a few redirects, and goes back to its own server for the next call.
func (c *onceClient) call(commands ...string) string {
	reply := c.callHere(commands)
	for hops := 0; hops < 3 && movedTo.MatchString(reply); hops++ {
		other := &onceClient{t: c.t, addr: movedTo.FindStringSubmatch(reply)[1], timeout: c.timeout}
		reply = other.callHere(commands)
		other.close()
	}
	return reply
}

func (c *onceClient) callHere(commands []string) string {
	if c.conn == nil {
		nc, err := net.DialTimeout("tcp", c.addr, c.timeout)
		if err != nil {
			return notSent
		}
		c.conn = newRawConn(c.t, nc)
	}
	conn := c.conn
	timer := time.AfterFunc(c.timeout, func() { _ = conn.Close() })
	replies, err := conn.tryAll(commands...)
	inTime := timer.Stop()
	refusal := slices.IndexFunc(replies, func(r string) bool { return strings.HasPrefix(r, "-") })
	if err != nil || refusal >= 0 || !inTime {
		c.close()
	}
	if refusal >= 0 {
		return replies[refusal]
	}
	return replies[len(replies)-1]
}

func (c *onceClient) close() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

var promisesNoEffect = regexp.MustCompile(`^-"(MASTERDOWN|LOADING|MOVED|CLUSTERDOWN) `)

// record makes a call. One that is refused is left out of the history, so the check fails if it had any effect.
func (h *groupHistory) record(c *onceClient, p probe) (reply string) {
	if p.verb != "read" && !h.beginWrite(p.key) {
		p.verb = "read"
	}
	call := time.Since(h.start)
	reply = c.call(p.commands()...)
	op := porcupine.Operation{Input: p, Call: int64(call), Output: reply, Return: int64(time.Since(h.start))}
	h.mu.Lock()
	defer h.mu.Unlock()
	if p.verb != "read" && reply != unanswered {
		h.openByKey[p.key]--
	}
	switch {
	case reply == notSent, reply == unanswered && p.verb == "read":
		return reply
	case promisesNoEffect.MatchString(reply):
		h.refused++
		return reply
	case reply == unanswered:
		op.Return = math.MaxInt64
		h.open++
	default: // any other error is no reply that the model gives
		h.answered++
	}
	h.calls[p.key] = append(h.calls[p.key], op)
	return reply
}

// beginWrite reports false if a key has so many writes unanswered that another would make it too costly to check.
func (h *groupHistory) beginWrite(key probedKey) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.openByKey[key] >= 6 {
		return false
	}
	h.openByKey[key]++
	return true
}

// addNew adds items that nobody has added before. They also make the log grow, so that it is folded.
func (h *groupHistory) addNew(c *onceClient, rng *rand.Rand) {
	var items []string
	for range 20 {
		items = append(items, fmt.Sprint(rng.Uint64()))
	}
	if strings.HasPrefix(c.call("BF.MADD all "+strings.Join(items, " ")), "[") {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.added = append(h.added, items...)
	}
}

// work makes calls until stop is closed. A client that only reads is never held
// up behind a write, so it goes on asking a leader that has been cut off.
func (h *groupHistory) work(c *onceClient, rng *rand.Rand, onlyReads bool, stop <-chan struct{}) {
	defer c.close()
	for {
		select {
		case <-stop:
			return
		case <-time.After(time.Duration(rng.IntN(40)) * time.Millisecond):
		}
		p := probe{key: probedKey{probedKinds[rng.IntN(len(probedKinds))], int(h.set.Load())}, verb: "read", n: 1 + rng.IntN(probedItems)}
		switch choice := rng.IntN(10); {
		case choice == 0:
			p.key.set = rng.IntN(p.key.set + 1)
		case onlyReads || choice < 3:
		case choice == 3:
			h.addNew(c, rng)
			continue
		case choice < 7 && p.key.kind == "cuckoo":
			p.verb = "delete"
		default:
			p.verb = "add"
		}
		h.record(c, p)
	}
}

// readEverything ends each key's history with reads, and requires every acknowledged add.
func (h *groupHistory) readEverything(addr string) {
	c := &onceClient{t: h.t, addr: addr, timeout: patience}
	defer c.close()
	for set := range int(h.set.Load()) + 1 {
		for _, kind := range probedKinds {
			for n := 1; n == 1 || kind == "filter" && n <= probedItems; n++ {
				eventually(h.t, "a last read", func() bool {
					reply := h.record(c, probe{probedKey{kind, set}, "read", n})
					return reply != unanswered && reply[0] != '-'
				})
			}
		}
	}
	for items := range slices.Chunk(h.added, 1000) {
		if found := strings.Count(c.call("BF.MEXISTS all "+strings.Join(items, " ")), ":1"); found != len(items) {
			h.t.Errorf("only %d of %d acknowledged adds are found", found, len(items))
		}
	}
}

func (h *groupHistory) check() {
	for key, calls := range h.calls {
		result := porcupine.CheckOperationsTimeout(probeModel, calls, patience)
		if result == porcupine.Ok {
			continue
		}
		var text strings.Builder
		for _, op := range calls {
			fmt.Fprintf(&text, "%v to %v: %s => %s\n", time.Duration(op.Call), time.Duration(op.Return), op.Input.(probe).commands(), op.Output)
		}
		h.t.Errorf("the history of %v is %v:\n%s", key, result, &text)
	}
	h.t.Logf("%d keys: %d calls were answered, %d refused and %d writes left open; %d acknowledged items were looked up",
		len(h.calls), h.answered, h.refused, h.open, len(h.added))
}

func TestTheModelOfAHistoryRejectsEachBrokenPromise(t *testing.T) {
	t.Parallel()
	key := probedKey{kind: "sketch"}
	add := func(reply string, end int64) porcupine.Operation {
		return porcupine.Operation{Input: probe{key, "add", 5}, Call: 0, Output: reply, Return: end}
	}
	read := func(count int, at int64) porcupine.Operation {
		return porcupine.Operation{Input: probe{key, "read", 0}, Call: at, Output: fmt.Sprintf("[ :%d ]", count), Return: at + 1}
	}
	open := add(unanswered, math.MaxInt64)
	for name, calls := range map[string][]porcupine.Operation{
		"a lost write":          {add("[ :5 ]", 1), read(0, 2)},
		"a write applied twice": {open, read(10, 2)},
		"a change undone":       {open, read(5, 2), read(0, 4)},
		"a refused write made":  {read(5, 2)},
	} {
		if porcupine.CheckOperations(probeModel, calls) {
			t.Errorf("%s is accepted", name)
		}
	}
	if !porcupine.CheckOperations(probeModel, []porcupine.Operation{open, read(0, 2), read(5, 4)}) {
		t.Error("an unanswered write that is made late is rejected")
	}
}
