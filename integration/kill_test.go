package integration

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

var kills = flag.Int("kills", 15, "how many times TestKillLosesNothing kills the server")

// A ledger is what one client knows of its own keys.
type ledger struct {
	name        string  // of its counting filter, which it renames
	copies      [24]int // of each item in that filter
	deadline    int64
	left, right int // two sketches' counts, which only transactions raise
}

// A bookkeeper is a client that has one request in flight, so after a kill its keys must match one of two ledgers.
type bookkeeper struct {
	id          string
	rng         *rand.Rand
	acked, sent ledger
	requests    int
	added       int // items acknowledged by the shared filter
	checked     int // of which the last check knew
}

func (b *bookkeeper) setUp(c *rawConn) {
	b.acked = ledger{name: "a" + b.id, deadline: -1}
	b.sent = b.acked
	c.Expect(`+"OK"`, "CF.RESERVE", b.acked.name, "8", "ERROR", "1e-9")
	c.Expect(`+"OK"`, "CMS.INITBYDIM", "left"+b.id, "500", "2")
	c.Expect(`+"OK"`, "CMS.INITBYDIM", "right"+b.id, "4", "2")
}

// next returns a request, and notes its effect in sent.
func (b *bookkeeper) next() (commands []string) {
	l := &b.sent
	switch b.rng.IntN(8) {
	case 0:
		l.left, l.right = l.left+1, l.right+1
		return []string{"MULTI", "CMS.INCRBY left" + b.id + " x 1", b.addOrDelete(), "CMS.INCRBY right" + b.id + " x 1", "EXEC"}
	case 1:
		l.deadline = 1<<42 + b.rng.Int64N(1<<30)
		return []string{fmt.Sprintf("PEXPIREAT %s %d", l.name, l.deadline)}
	case 2:
		l.name = string('a'+'b'-l.name[0]) + b.id
		return []string{"RENAME " + b.acked.name + " " + l.name}
	case 3, 4:
		return []string{"BF.ADD shared " + b.item(b.added)}
	}
	return []string{b.addOrDelete()}
}

func (b *bookkeeper) item(n int) string { return b.id + ":" + strconv.Itoa(n) }

func (b *bookkeeper) addOrDelete() string {
	i, verb, delta := b.rng.IntN(len(b.sent.copies)), "CF.ADD", 1
	if b.rng.IntN(6) < b.sent.copies[i] {
		verb, delta = "CF.DEL", -1
	}
	b.sent.copies[i] += delta
	return fmt.Sprintf("%s %s %d", verb, b.sent.name, i)
}

// work sends requests until the server dies.
func (b *bookkeeper) work(c *rawConn) {
	for {
		commands := b.next()
		if c.write(strings.Join(commands, "\r\n")+"\r\n") != nil {
			return
		}
		for _, command := range commands {
			reply, err := c.TryRead()
			if err != nil {
				return
			}
			if strings.Contains(reply, `-"`) {
				c.t.Errorf("%s: %s", command, reply)
			}
		}
		b.acked, b.requests = b.sent, b.requests+1
		if strings.HasPrefix(commands[0], "BF.ADD") {
			b.added++
		}
	}
}

func replyNumber(c *rawConn, args ...string) int64 {
	c.t.Helper()
	reply := c.Do(args...)
	n, err := strconv.ParseInt(strings.Trim(reply, "[ :]"), 10, 64)
	if err != nil {
		c.t.Fatalf("%q: %s", args, reply)
	}
	return n
}

func (b *bookkeeper) read(c *rawConn) (l ledger) {
	c.Expect(":1", "EXISTS", "a"+b.id, "b"+b.id)
	l.name = "a" + b.id
	if c.Do("EXISTS", l.name) == ":0" {
		l.name = "b" + b.id
	}
	for i := range l.copies {
		l.copies[i] = int(replyNumber(c, "CF.COUNT", l.name, strconv.Itoa(i)))
	}
	l.deadline = replyNumber(c, "PEXPIRETIME", l.name)
	l.left, l.right = int(replyNumber(c, "CMS.QUERY", "left"+b.id, "x")), int(replyNumber(c, "CMS.QUERY", "right"+b.id, "x"))
	return l
}

// check looks in the shared filter for the items from that one on.
func (b *bookkeeper) check(c *rawConn, from int) {
	got := b.read(c)
	if got != b.acked && got != b.sent {
		c.t.Fatalf("client %s finds %+v\nacknowledged: %+v\nin flight:    %+v", b.id, got, b.acked, b.sent)
	}
	b.acked, b.sent, b.checked = got, got, b.added
	args := []string{"BF.MEXISTS", "shared", "first"}
	for n := from; n < b.added; n++ {
		args = append(args, b.item(n))
	}
	if c.Do(args...) != "["+strings.Repeat(" :1", len(args)-2)+" ]" {
		c.t.Fatalf("an item of client %s is missing from the shared filter", b.id)
	}
}

func saveUntilKilled(c *rawConn) {
	for err := error(nil); err == nil; {
		_, err = c.Try("SAVE")
	}
}

// killUnderLoad reports whether a snapshot was being written at the time.
func killUnderLoad(t *testing.T, s *instance, clients []*bookkeeper, rng *rand.Rand) (saving bool) {
	var wg sync.WaitGroup
	run := func(work func(*rawConn)) {
		c := s.Dial(2)
		wg.Go(func() { work(c); _ = c.Close() })
	}
	for _, b := range clients {
		run(b.work)
	}
	if rng.IntN(4) > 0 {
		run(saveUntilKilled)
	}
	time.Sleep(time.Duration(rng.Int64N(int64(60 * time.Millisecond))))
	s.Kill()
	wg.Wait()
	return slices.Contains(slices.Collect(maps.Keys(dataFiles(t, s.Dir))), snapshotFile+".tmp")
}

// killWhileStarting aims at the recovery itself.
func killWhileStarting(t *testing.T, s *instance, rng *rand.Rand) {
	p := startProcess(t, winnowCommand(t, "serve", "--port", s.Port, "--dir", s.Dir))
	time.Sleep(time.Duration(rng.Int64N(int64(20 * time.Millisecond))))
	p.Kill()
}

// Run it at length with: go test ./integration -run KillLosesNothing -v -kills 1000
func TestKillLosesNothing(t *testing.T) {
	t.Parallel()
	s, rng := startServer(t), rand.New(rand.NewPCG(1, 9))
	c := s.Dial(2)
	c.Expect("[ :1 ]", "BF.INSERT", "shared", "CAPACITY", "2000", "ERROR", "1e-7", "ITEMS", "first")
	c.Expect("[ :1 ]", "BF.INSERT", "ballast", "CAPACITY", "2000000", "ITEMS", "first")
	var clients []*bookkeeper
	for i := range 4 {
		clients = append(clients, &bookkeeper{id: strconv.Itoa(i), rng: rand.New(rand.NewPCG(2, uint64(i)))})
		clients[i].setUp(c)
	}
	duringSave, requests := 0, 0
	for round := range *kills {
		if killUnderLoad(t, s, clients, rng) {
			duringSave++
		}
		if round%5 == 4 {
			killWhileStarting(t, s, rng)
		}
		s.Flags = []string{"--appendfsync", []string{"always", "everysec", "no"}[round%3]}
		s.Restart()
		c = s.Dial(2)
		for _, b := range clients {
			b.check(c, b.checked)
		}
	}
	for _, b := range clients {
		b.check(c, 0)
		requests += b.requests
	}
	t.Logf("%d kills, %d of them during a snapshot; %d requests acknowledged", *kills, duringSave, requests)
	if requests == 0 {
		t.Error("no request was acknowledged, so nothing was tested")
	}
}
