package commands

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// A cachingClient keeps the answers to EXISTS until it is told to drop them.
type cachingClient struct {
	*bench
	session *Session
	cache   map[string]string
	unread  int64 // what it claims to have left unread
	queued  []byte
	running bool // as on a real connection, messages wait behind the replies to a running command
}

func (c *cachingClient) Buffered() (in, out int64) { return 0, c.unread }
func (c *cachingClient) Push(message []byte)       { c.queued = append(c.queued, message...) }

func (c *cachingClient) Flush() {
	if c.running {
		return
	}
	c.invalidate(string(c.queued))
	c.queued = nil
}

// invalidate drops what the messages in text name. No reply to these tests' commands holds a key or a null.
func (c *cachingClient) invalidate(text string) {
	for line := range strings.FieldsSeq(text) {
		if line == "_" {
			clear(c.cache)
		}
		delete(c.cache, line)
	}
}

func (c *cachingClient) send(commands ...[]string) string {
	var in []byte
	for _, args := range commands {
		in = frame(in, args...)
	}
	c.running = true
	defer func() { c.running = false }()
	return string(c.runner.Run(c.session, in).Replies)
}

// The limit is small and the keys are long, so that each of the tracker's bounds is reached.
func TestNoCacheIsStaleOnceAWriteIsAnswered(t *testing.T) {
	b := newBench(t, map[string]string{"maxmemory-clients": "128kb"})
	random := rand.New(rand.NewPCG(1, 2))
	var keys []string
	for i := range 60 {
		keys = append(keys, fmt.Sprintf("k%d:%s", i, strings.Repeat("x", random.IntN(2000))))
	}
	var clients []*cachingClient
	for _, mode := range []string{"", "", "OPTOUT", "BCAST", "BCAST PREFIX k PREFIX other"} {
		c := &cachingClient{bench: b, cache: map[string]string{}}
		c.session = b.Open(c)
		c.send([]string{"HELLO", "3"}, strings.Fields("CLIENT TRACKING ON "+mode))
		clients = append(clients, c)
	}
	checked := 0
	for step := range 400 {
		c := clients[random.IntN(len(clients))]
		c.unread = int64(random.IntN(4) * random.IntN(4000))
		for range 10 {
			key := keys[random.IntN(len(keys))]
			answer := c.send([]string{"EXISTS", key})
			c.cache[key] = answer
			c.Flush()
		}
		var writes [][]string
		for range 1 << random.IntN(7) {
			writes = append(writes, []string{[]string{"PFADD", "DEL"}[random.IntN(2)], keys[random.IntN(len(keys))]})
		}
		if random.IntN(40) == 0 {
			writes[random.IntN(len(writes))] = []string{"FLUSHALL"}
		}
		c.invalidate(c.send(writes...))
		c.Flush()
		for i, c := range clients {
			for key, answer := range c.cache {
				checked++
				if now := b.do("EXISTS", key); now != answer {
					t.Fatalf("step %d: client %d has %q for %.8s, which is now %q", step, i, answer, key, now)
				}
			}
		}
	}
	if checked < 2000 {
		t.Errorf("only %d answers stayed in a cache: the tracker invalidates far too much", checked)
	}
}
