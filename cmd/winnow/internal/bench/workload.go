package bench

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"

	"winnow/cmd/winnow/internal/remote"
)

const (
	itemPrefix = "/page/id" // an 8-byte serial follows, so an item is 16 bytes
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
}

var workloads = []workload{
	{"bf-exists-single", "BF.EXISTS", 50, 1, 1, 1},
	{"bf-add-single", "BF.ADD", 50, 1, 1, 1},
	{"bf-exists-pipelined", "BF.EXISTS", 8, 128, 1, 1},
	{"bf-add-pipelined", "BF.ADD", 8, 128, 1, 1},
	{"bf-mexists", "BF.MEXISTS", 8, 1, 1000, 1},
	{"bf-madd", "BF.MADD", 8, 1, 1000, 1},
	{"bf-exists-many-keys", "BF.EXISTS", 8, 128, 1, 100_000},
	{"cf-exists-pipelined", "CF.EXISTS", 8, 128, 1, 1},
	{"cf-add-pipelined", "CF.ADD", 8, 128, 1, 1},
	{"cf-mexists", "CF.MEXISTS", 8, 1, 1000, 1},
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
	if w.batch > 1 {
		return w.pipeline * (w.batch + 1)
	}
	return w.pipeline
}

func key(prefix string, i int) string { return fmt.Sprintf("%s%0*d", prefix, keyDigits, i) }

func item(serial uint64) string {
	return string(binary.LittleEndian.AppendUint64([]byte(itemPrefix), serial))
}

// A request is one write's worth of commands. It is built once and patched
// before each write, to leave the server as much of a shared machine as it can.
type request struct {
	workload
	bytes           []byte
	serialAt, keyAt []int // the offsets in bytes of each item's serial and each key's digits
	counter         uint64
	readRange       uint64 // reads ask for serials below it
}

func newRequest(w workload, prefix string, capacity uint64, round int) *request {
	args := []string{w.command, key(prefix, 0)}
	for range w.batch {
		args = append(args, item(0))
	}
	_, items := w.fill(capacity)
	r := &request{workload: w, counter: uint64(round+1) << 40, readRange: 2 * items}
	r.bytes = bytes.Repeat(remote.AppendCommand(nil, args...), w.pipeline)
	r.serialAt = endsOf(r.bytes, itemPrefix)
	if w.keys > 1 {
		r.keyAt = endsOf(r.bytes, prefix)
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
	for _, at := range r.serialAt {
		r.counter++
		serial := r.counter
		if !writes {
			serial = pseudoRandom(serial, r.readRange)
		}
		binary.LittleEndian.PutUint64(r.bytes[at:], serial)
	}
	for _, at := range r.keyAt {
		r.counter++
		k := pseudoRandom(r.counter, uint64(r.keys))
		for digit := keyDigits - 1; digit >= 0; digit-- {
			r.bytes[at+digit] = byte('0' + k%10)
			k /= 10
		}
	}
	return r.bytes
}

// pseudoRandom maps a counter to a pseudo-random number below n, which is at most 2^32.
func pseudoRandom(x, n uint64) uint64 {
	x *= 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return (x >> 32) * n >> 32
}
