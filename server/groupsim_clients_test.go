package server

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/tidwall/redcon"

	"winnow/internal/resp"
)

// clientPatience is how long a simulated client waits for an answer. It never sends a command twice.
const clientPatience = 2500 * time.Millisecond

// A simClient keeps a connection to one member, and opens another when that fails.
type simClient struct {
	member *simMember
	db     int
	conn   net.Conn
	// movedTo is where the last exchange was last told to go, if anywhere.
	movedTo string
}

// do sends commands in one piece, and returns the replies that came in time. sent is false if none can have arrived.
func (c *simClient) do(commands ...[]string) (replies []redcon.RESP, sent bool) {
	if c.conn == nil && !c.connect() {
		return nil, false
	}
	return c.exchange(commands), true
}

func (c *simClient) connect() bool {
	ctx, cancel := context.WithTimeout(context.Background(), clientPatience)
	defer cancel()
	conn, err := c.member.group.clients.dial(ctx, c.member.address)
	if err != nil {
		return false
	}
	c.conn = conn
	replies := c.exchange([][]string{{"SELECT", fmt.Sprint(c.db)}})
	if len(replies) == 0 || replies[0].Type == redcon.Error {
		c.close()
	}
	return c.conn != nil
}

func (c *simClient) exchange(commands [][]string) (replies []redcon.RESP) {
	var request, in []byte
	for _, args := range commands {
		request = resp.AppendCommand(request, args...)
	}
	_ = c.conn.SetDeadline(time.Now().Add(clientPatience))
	_, err := c.conn.Write(request)
	for buf := make([]byte, 1024); err == nil && len(replies) < len(commands); {
		if size, reply := redcon.ReadNextRESP(in); size > 0 {
			replies = append(replies, reply)
			in = in[size:]
			continue
		}
		var n int
		n, err = c.conn.Read(buf)
		in = append(in, buf[:n]...)
	}
	c.movedTo = ""
	for _, reply := range replies {
		if words := strings.Fields(reply.String()); reply.Type == redcon.Error && words[0] == "MOVED" {
			c.movedTo = words[2]
		}
	}
	if err != nil || c.movedTo == "" && slices.ContainsFunc(replies, wasRefused) {
		c.close()
	}
	return replies
}

func (c *simClient) close() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

// wasRefused reports whether a reply promises that its command did nothing, for want of a leader, of data or of the slot.
func wasRefused(reply redcon.RESP) bool {
	word, _, _ := strings.Cut(reply.String(), " ")
	return reply.Type == redcon.Error && slices.Contains([]string{"MASTERDOWN", "LOADING", "EXECABORT", "MISCONF", "MOVED", "CLUSTERDOWN"}, word)
}

// splitCommands takes commands that are separated by semicolons.
func splitCommands(request string) (commands [][]string) {
	for command := range strings.SplitSeq(request, ";") {
		commands = append(commands, strings.Fields(command))
	}
	return commands
}

// unanswered is what ask returns when the connection ends or the client gives up.
const unanswered = "(no answer)"

// ask sends a request on a new connection, and returns its last reply, with spaces for line breaks.
func (m *simMember) ask(request string) string {
	c := simClient{member: m}
	defer c.close()
	commands := splitCommands(request)
	replies, _ := c.do(commands...)
	if len(replies) < len(commands) {
		return unanswered
	}
	return strings.Join(strings.Fields(string(replies[len(replies)-1].Raw)), " ")
}

// askLater returns once the member has had time to run the request.
func (m *simMember) askLater(request string) <-chan string {
	answer := make(chan string, 1)
	m.group.running.Go(func() { answer <- m.ask(request) })
	time.Sleep(10 * time.Millisecond)
	return answer
}

func (m *simMember) expect(request, want string) {
	m.group.t.Helper()
	if got := m.ask(request); got != want {
		m.group.t.Fatalf("%s answered %.60q with %q, not %q", m.address, request, got, want)
	}
}

// An effect is what a call does to a subject. Every subject is modelled as a number that starts at 0.
type effect int

const (
	reads      effect = iota // and answers it
	increases                // by the amount, and answers the sum
	increments               // and answers 1
	decrements               // unless it is 0, and answers whether it did
	sets                     // it to 1, and answers whether it was 0
)

// A move is one way to use a subject. In its request, %k is the subject's own
// name, %t its hash tag and %n an amount. The answer is the last number of the last reply.
type move struct {
	effect  effect
	request string
}

// itemMoves use one item of a filter that many subjects share. Its rate must be too low for any false positive.
func itemMoves(key, options string) []move {
	key = "%t" + key
	return []move{
		{reads, "BF.EXISTS " + key + " %k"},
		{reads, "BF.MEXISTS " + key + " other %k"},
		{sets, "BF.INSERT " + key + " ERROR 0.00000001 " + options + " ITEMS %k"},
	}
}

// subjectKinds each begin with a plain read.
var subjectKinds = [][]move{
	append(itemMoves("standard", "CAPACITY 6000"),
		move{reads, "MULTI;DEL %tmerged;BF.MERGE %tmerged %tstandard;BF.EXISTS %tmerged %k;DEL %tmerged;BF.EXISTS %tstandard %k;EXEC"}),
	itemMoves("overflowing", "CAPACITY 4"),
	itemMoves("growing", ""),
	itemMoves("window", "CAPACITY 2000 WINDOW 86400"),
	{
		{reads, "CF.COUNT %t%k x"},
		{increments, "CF.INSERT %t%k CAPACITY 64 ITEMS x"},
		{increments, "MULTI;CF.INSERT %t%k CAPACITY 64 ITEMS x x;CF.DEL %t%k x;EXEC"},
		{decrements, "CF.DEL %t%k x"},
	},
	{
		{reads, "CMS.QUERY %t%k x"},
		{reads, "MULTI;DEL %tcopied;COPY %t%k-twin %tcopied;CMS.QUERY %tcopied x;EXEC"},
		{increases, "MULTI;CMS.INITBYDIM %t%k 4 1;CMS.INITBYDIM %t%k-twin 4 1;CMS.INCRBY %t%k-twin x %n;PEXPIRE %t%k 86400000;CMS.INCRBY %t%k x %n;EXEC"},
	},
}

// A subject is an item or a counter, with all the calls that were made on it.
type subject struct {
	name  string
	tag   string
	moves []move
	begun int
	open  int
	calls []porcupine.Operation
}

// A call is the input of a porcupine.Operation, whose output is an int64, or nil if there was no answer.
type call struct {
	move
	subject *subject
	amount  int64
	member  string
	at      time.Duration
}

var subjectModel = porcupine.Model{
	Init: func() any { return int64(0) },
	Step: func(state, input, output any) (bool, any) {
		after, answer := input.(call).apply(state.(int64))
		return output == nil || output == answer, after
	},
}

func (c call) apply(before int64) (after, answer int64) {
	switch c.effect {
	case increases:
		return before + c.amount, before + c.amount
	case increments:
		return before + 1, 1
	case decrements:
		return max(before-1, 0), min(before, 1)
	case sets:
		return 1, 1 - before
	}
	return before, before
}

// lastNumber returns 0 for the error that says a key is absent.
func lastNumber(reply redcon.RESP) (_ int64, ok bool) {
	for reply.Type == redcon.Array && reply.Count > 0 {
		reply.ForEach(func(element redcon.RESP) bool {
			reply = element
			return true
		})
	}
	if reply.Type == redcon.Error {
		text := strings.ToLower(reply.String())
		return 0, strings.Contains(text, "not exist") || strings.Contains(text, "not found")
	}
	return reply.Int(), reply.Type == redcon.Integer
}

// checkedDB holds the subjects. The other databases are for requests whose answers nobody checks.
const checkedDB = 2

// A callHistory gives clients their calls, and keeps the outcomes.
type callHistory struct {
	world          *simWorld
	tags           []string     // that subjects are spread over; none outside a cluster
	clock          atomic.Int64 // orders calls and answers
	answered, open atomic.Int64

	mu       sync.Mutex // guards the subjects too
	subjects []*subject
	inUse    map[int]*subject // by kind
}

// choose returns a call. It retires a subject before the search for an order of its calls can grow long.
func (h *callHistory) choose(rng *rand.Rand, onlyReads bool) call {
	h.mu.Lock()
	defer h.mu.Unlock()
	kind := rng.IntN(len(subjectKinds))
	moves := subjectKinds[kind]
	s := h.inUse[kind]
	maxCalls := 60
	if moves[2].effect == sets {
		maxCalls = 8 // an item changes only once
	}
	if s == nil || !onlyReads && s.begun >= maxCalls || s.open >= 4 {
		s = &subject{name: fmt.Sprint("s", len(h.subjects)), moves: moves}
		if len(h.tags) > 0 {
			s.tag = h.tags[rng.IntN(len(h.tags))]
		}
		h.subjects = append(h.subjects, s)
		h.inUse[kind] = s
	}
	s.begun++
	if onlyReads {
		return call{move: moves[0], subject: s}
	}
	return call{move: moves[rng.IntN(len(moves))], subject: s, amount: 1 + rng.Int64N(1000)}
}

// perform sends calls as one pipeline, and reports whether all were answered.
func (h *callHistory) perform(client *simClient, calls ...call) bool {
	var commands [][]string
	var ends []int
	for _, c := range calls {
		request := strings.NewReplacer("%k", c.subject.name, "%t", c.subject.tag, "%n", fmt.Sprint(c.amount)).Replace(c.request)
		commands = append(commands, splitCommands(request)...)
		ends = append(ends, len(commands))
	}
	at := time.Since(h.world.began)
	start := h.clock.Add(1)
	replies, sent := client.do(commands...)
	end := h.clock.Add(1)
	for i, c := range calls {
		c.member = client.member.address
		c.at = at
		switch {
		case !sent:
		case ends[i] <= len(replies):
			h.noteAnswer(porcupine.Operation{Input: c, Call: start, Return: end}, replies[ends[i]-1])
		case c.effect != reads:
			h.open.Add(1)
			h.add(porcupine.Operation{Input: c, Call: start, Return: math.MaxInt64})
		}
	}
	return len(replies) == len(commands) && !slices.ContainsFunc(replies, wasRefused)
}

func (h *callHistory) noteAnswer(op porcupine.Operation, reply redcon.RESP) {
	if wasRefused(reply) {
		return // so it must have done nothing
	}
	number, ok := lastNumber(reply)
	if !ok {
		h.world.t.Errorf("%s was answered with %q", op.Input.(call).request, reply.Raw)
	}
	op.Output = number
	h.answered.Add(1)
	h.add(op)
}

func (h *callHistory) add(op porcupine.Operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := op.Input.(call).subject
	s.calls = append(s.calls, op)
	if op.Output == nil {
		s.open++
	}
}

// runClient makes calls on one member until ctx ends. A client that only reads is not held up by a leader that cannot commit.
func (h *callHistory) runClient(ctx context.Context, m *simMember, rng *rand.Rand, onlyReads bool) {
	client := &simClient{member: m}
	if len(h.tags) == 0 {
		client.db = checkedDB
	}
	defer client.close()
	for ctx.Err() == nil {
		time.Sleep(time.Duration(rng.IntN(250)) * time.Millisecond)
		calls := make([]call, 1+rng.IntN(3))
		for i := range calls {
			calls[i] = h.choose(rng, onlyReads)
		}
		h.perform(client, calls...)
	}
}

// runEveryCommand changes keys of every type until ctx ends, so that the members have much to disagree on.
func runEveryCommand(ctx context.Context, m *simMember, rng *rand.Rand) {
	client := &simClient{member: m}
	defer client.close()
	w := workload{rng: rng}
	query := func(args ...string) (reply redcon.RESP) {
		if replies, _ := client.do(args); len(replies) > 0 {
			return replies[0]
		}
		return reply
	}
	for ctx.Err() == nil {
		time.Sleep(time.Duration(rng.IntN(250)) * time.Millisecond)
		commands := w.next(query)
		if commands[0][0] == "FLUSHALL" || rng.IntN(10) == 0 { // a flush of every database would take the subjects too
			commands = w.expand("BF.MADD %g %I %I %I;BF.INSERT %v CAPACITY 300 WINDOW 3 NONSCALING ITEMS %I;BF.MERGE %g %g")
		}
		client.do(commands...)
	}
}

// check reads every subject a last time, and fails the test unless each one's calls fit a single order.
func (h *callHistory) check(m *simMember) {
	client := &simClient{member: m, db: checkedDB}
	defer client.close()
	var lastReads []call
	for _, s := range h.subjects {
		lastReads = append(lastReads, call{move: s.moves[0], subject: s})
	}
	if !h.perform(client, lastReads...) {
		h.world.t.Fatalf("%s did not answer the last reads", m.address)
	}
	h.requireOneOrder()
}

func (h *callHistory) requireOneOrder() {
	t := h.world.t
	for _, s := range h.subjects {
		if porcupine.CheckOperations(subjectModel, s.calls) {
			continue
		}
		var lines []string
		for _, op := range s.calls {
			c := op.Input.(call)
			lines = append(lines, fmt.Sprintf("%8.3f [%d, %d] %s %s (%%n = %d): %v", c.at.Seconds(), op.Call, op.Return, c.member, c.request, c.amount, op.Output))
		}
		slices.Sort(lines)
		t.Fatalf("no order of the calls on %s explains their answers:\n%s", s.name, strings.Join(lines, "\n"))
	}
}
