package bench

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"

	"winnow/cmd/winnow/internal/remote"
)

const (
	itemPrefix = "/page/id" // an 8-byte serial follows, so a plain item is 16 bytes
	urlLengths = 64         // how many lengths URLs have; the low bits of a serial choose among them
	keyDigits  = 6

	preloaded     = 1 << 22 // items put in a single filter before it is read
	smallCapacity = 100     // of each filter among many
	smallLoad     = 32      // items put in each of those
)

// A workload is one command sent over conns connections, pipeline commands at a
// time, batch items to a command. Writes add new items; reads hit half the time.
type workload struct {
	name, command                string
	conns, pipeline, batch, keys int

	urls        bool // items have 32 to 158 bytes; for reads only
	transaction bool // each pipeline is between MULTI and EXEC, as redis-py's are
	mixed       bool // each lookup is followed by an add and an EXPIRE, each on a key of its own
	unreserved  bool // the filter is made by its first add, and grows
}

var workloads = []workload{
	{name: "bf-exists-single", command: "BF.EXISTS", conns: 50, pipeline: 1, batch: 1, keys: 1},
	{name: "bf-add-single", command: "BF.ADD", conns: 50, pipeline: 1, batch: 1, keys: 1},
	{name: "bf-exists-pipelined", command: "BF.EXISTS", conns: 8, pipeline: 128, batch: 1, keys: 1},
	{name: "bf-add-pipelined", command: "BF.ADD", conns: 8, pipeline: 128, batch: 1, keys: 1},
	{name: "bf-mexists", command: "BF.MEXISTS", conns: 8, pipeline: 1, batch: 1000, keys: 1},
	{name: "bf-madd", command: "BF.MADD", conns: 8, pipeline: 1, batch: 1000, keys: 1},
	{name: "bf-exists-many-keys", command: "BF.EXISTS", conns: 8, pipeline: 128, batch: 1, keys: 100_000},
	{name: "bf-mexists-urls", command: "BF.MEXISTS", conns: 8, pipeline: 1, batch: 1000, keys: 1, urls: true},
	{name: "bf-add-transaction", command: "BF.ADD", conns: 8, pipeline: 128, batch: 1, keys: 1, transaction: true},
	{name: "bf-mixed-many-keys", command: "BF.EXISTS", conns: 8, pipeline: 42, batch: 1, keys: 100_000, mixed: true},
	{name: "bf-mexists-unreserved", command: "BF.MEXISTS", conns: 8, pipeline: 1, batch: 1000, keys: 1, unreserved: true},
	{name: "bf-madd-unreserved", command: "BF.MADD", conns: 8, pipeline: 1, batch: 1000, keys: 1, unreserved: true},
	{name: "cf-exists-pipelined", command: "CF.EXISTS", conns: 8, pipeline: 128, batch: 1, keys: 1},
	{name: "cf-add-pipelined", command: "CF.ADD", conns: 8, pipeline: 128, batch: 1, keys: 1},
	{name: "cf-mexists", command: "CF.MEXISTS", conns: 8, pipeline: 1, batch: 1000, keys: 1},
}

func (w workload) counting() bool { return strings.HasPrefix(w.command, "CF.") }
func (w workload) writes() bool   { return strings.HasSuffix(w.command, "ADD") }

// fill returns the capacity of each filter, and how many items it starts with.
func (w workload) fill(capacity uint64) (each, items uint64) {
	if w.keys > 1 {
		return smallCapacity, smallLoad
	}
	return capacity, min(preloaded, capacity/4)
}

// replyLines returns the number of lines that answer one request.
func (w workload) replyLines() int {
	switch {
	case w.batch > 1:
		return w.pipeline * (w.batch + 1)
	case w.mixed:
		return 3 * w.pipeline
	case w.transaction:
		return 2 + 2*w.pipeline
	}
	return w.pipeline
}

// A keyspace names the keys on one node.
type keyspace struct {
	prefix string
	tags   []string // In a cluster there is one for each of the node's slots, and the keys take them in turn.
}

func (s keyspace) key(i int) string {
	if s.tags == nil {
		return fmt.Sprintf("%s%0*d", s.prefix, keyDigits, i)
	}
	return fmt.Sprintf("%s%0*d{%s}", s.prefix, keyDigits, i, s.tags[i%len(s.tags)])
}

// patch turns the part of a key that follows the prefix into that of key number i.
func (s keyspace) patch(rest []byte, i uint64) {
	if s.tags != nil {
		copy(rest[keyDigits+1:], s.tags[i%uint64(len(s.tags))])
	}
	for digit := keyDigits - 1; digit >= 0; digit-- {
		rest[digit] = byte('0' + i%10)
		i /= 10
	}
}

func (w workload) item(serial uint64) string {
	var item []byte
	if w.urls {
		item = append([]byte("https://example/"), strings.Repeat("ab", int(serial%urlLengths))...)
	}
	return string(binary.LittleEndian.AppendUint64(append(item, itemPrefix...), serial))
}

// commands returns one request, with the first key and with items that have the right lengths.
func (w workload) commands(first string) []byte {
	args := []string{w.command, first}
	for i := range w.batch {
		args = append(args, w.item(lengthAt(i)))
	}
	one := remote.AppendCommand(nil, args...)
	if w.mixed {
		one = remote.AppendCommand(one, "BF.ADD", first, w.item(0))
		one = remote.AppendCommand(one, "EXPIRE", first, "86400")
	}
	all := bytes.Repeat(one, w.pipeline)
	if w.transaction {
		all = remote.AppendCommand(append(remote.AppendCommand(nil, "MULTI"), all...), "EXEC")
	}
	return all
}

// lengthAt returns the low bits of the serial of a request's URL number i.
func lengthAt(i int) uint64 { return pseudoRandom(uint64(i), urlLengths) }

// A request is one write's worth of commands. It is built once and patched
// before each write, to leave the server as much of a shared machine as it can.
type request struct {
	workload
	space           keyspace
	bytes           []byte
	serialAt, keyAt []int // the offsets in bytes of each item's serial and each key's digits
	counter         uint64
	readRange       uint64 // reads ask for serials below it
}

func newRequest(w workload, space keyspace, capacity uint64, round int) *request {
	_, items := w.fill(capacity)
	r := &request{workload: w, space: space, counter: uint64(round+1) << 40, readRange: 2 * items}
	r.bytes = w.commands(space.key(0))
	r.serialAt = endsOf(r.bytes, itemPrefix)
	if w.keys > 1 {
		r.keyAt = endsOf(r.bytes, space.prefix)
	}
	return r
}

// endsOf returns the offset just after each occurrence of part.
func endsOf(text []byte, part string) (ends []int) {
	for at := 0; ; {
		i := bytes.Index(text[at:], []byte(part))
		if i < 0 {
			return ends
		}
		at += i + len(part)
		ends = append(ends, at)
	}
}

// next returns the request with other items and keys in it.
func (r *request) next() []byte {
	writes := r.writes()
	for i, at := range r.serialAt {
		r.counter++
		serial := r.counter
		if !writes {
			serial = pseudoRandom(serial, r.readRange)
		}
		if r.urls {
			serial += lengthAt(i) - serial%urlLengths
		}
		binary.LittleEndian.PutUint64(r.bytes[at:], serial)
	}
	for _, at := range r.keyAt {
		r.counter++
		r.space.patch(r.bytes[at:], pseudoRandom(r.counter, uint64(r.keys)))
	}
	return r.bytes
}

// pseudoRandom maps a counter to a pseudo-random number below n, which is at most 2^32.
func pseudoRandom(x, n uint64) uint64 {
	x *= 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return (x >> 32) * n >> 32
}
