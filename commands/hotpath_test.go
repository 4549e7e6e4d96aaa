package commands

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"

	"winnow/internal/value"
)

// A workload is one write's worth of requests, whose items and keys change each time.
type workload struct {
	name     string
	create   string // makes each filter; # stands for its key and @ for its capacity
	commands string // separated by semicolons; # stands for a key and * for the items
	pipeline int    // times that the commands are repeated
	batch    int    // items in a command
	keys     int    // 0 for one large filter
	urls     bool   // items have 32 to 158 bytes, and not 16
	multi    bool   // the pipeline is a transaction
}

const (
	reserveBloom  = "BF.RESERVE # 0.01 @"
	reserveWindow = "BF.RESERVE # 0.01 @ WINDOW 3600"
	reserveCuckoo = "CF.RESERVE # @"
	unreserved    = "BF.ADD # x"
)

var workloads = []workload{
	{name: "bf-exists-single", create: reserveBloom, commands: "BF.EXISTS # *", pipeline: 1, batch: 1},
	{name: "bf-add-single", create: reserveBloom, commands: "BF.ADD # *", pipeline: 1, batch: 1},
	{name: "bf-exists-pipelined", create: reserveBloom, commands: "BF.EXISTS # *", pipeline: 128, batch: 1},
	{name: "bf-add-pipelined", create: reserveBloom, commands: "BF.ADD # *", pipeline: 128, batch: 1},
	{name: "bf-mexists", create: reserveBloom, commands: "BF.MEXISTS # *", pipeline: 1, batch: 1000},
	{name: "bf-madd", create: reserveBloom, commands: "BF.MADD # *", pipeline: 1, batch: 1000},
	{name: "bf-mexists-urls", create: reserveBloom, commands: "BF.MEXISTS # *", pipeline: 1, batch: 1000, urls: true},
	{name: "bf-mixed-tens", create: reserveBloom, commands: "BF.MEXISTS # *; BF.MADD # *", pipeline: 8, batch: 10, urls: true},
	{name: "bf-mixed-huge", create: reserveBloom, commands: "BF.MEXISTS # *; BF.MADD # *", pipeline: 1, batch: 100_000},
	{name: "bf-add-transaction", create: reserveBloom, commands: "BF.ADD # *", pipeline: 128, batch: 1, multi: true},
	{name: "bf-exists-many-keys", create: reserveBloom, commands: "BF.EXISTS # *", pipeline: 128, batch: 1, keys: 100_000},
	{name: "bf-mixed-many-keys", create: reserveBloom, commands: "BF.EXISTS # *; BF.ADD # *; EXPIRE # 86400", pipeline: 42, batch: 1, keys: 100_000},
	{name: "bf-mixed-transaction", create: reserveBloom, commands: "BF.ADD # *; EXPIRE # 86400", pipeline: 64, batch: 1, keys: 100_000, multi: true},
	{name: "bf-exists-many-unreserved", create: unreserved, commands: "BF.EXISTS # *", pipeline: 128, batch: 1, keys: 100_000},
	{name: "bf-mexists-unreserved", create: unreserved, commands: "BF.MEXISTS # *", pipeline: 1, batch: 1000},
	{name: "bf-madd-unreserved", create: unreserved, commands: "BF.MADD # *", pipeline: 1, batch: 1000},
	{name: "window-mixed", create: reserveWindow, commands: "BF.EXISTS # *; BF.ADD # *", pipeline: 64, batch: 1},
	{name: "window-mixed-batches", create: reserveWindow, commands: "BF.MEXISTS # *; BF.MADD # *", pipeline: 1, batch: 1000},
	{name: "cf-exists-pipelined", create: reserveCuckoo, commands: "CF.EXISTS # *", pipeline: 128, batch: 1},
	{name: "cf-add-pipelined", create: reserveCuckoo, commands: "CF.ADD # *", pipeline: 128, batch: 1},
	{name: "cf-mexists", create: reserveCuckoo, commands: "CF.MEXISTS # *", pipeline: 1, batch: 1000},
	{name: "cf-mixed-many-keys", create: reserveCuckoo, commands: "CF.EXISTS # *; CF.ADDNX # *; TTL #", pipeline: 42, batch: 1, keys: 100_000},
}

func (w workload) items() int { return w.pipeline * w.batch * strings.Count(w.commands, "*") }

// request returns the commands, with placeholders that prepare overwrites.
func (w workload) request() (request []byte) {
	if w.multi {
		request = frame(request, "MULTI")
	}
	var serial uint64
	for range w.pipeline {
		for line := range strings.SplitSeq(w.commands, ";") {
			line, hasItems := strings.CutSuffix(line, "*")
			args := strings.Fields(strings.Replace(line, "#", "key:000000", 1))
			for i := 0; i < w.batch && hasItems; i++ {
				serial++
				args = append(args, w.itemPrefix(serial)+"/page/id01234567")
			}
			request = frame(request, args...)
		}
	}
	if w.multi {
		request = frame(request, "EXEC")
	}
	return request
}

func (w workload) itemPrefix(serial uint64) string {
	if !w.urls {
		return ""
	}
	return "https://example/" + strings.Repeat("ab", int(value.Mix(serial)%64))
}

// fill makes the filters, and returns how many different items the requests may use without making one grow.
func (w workload) fill(b *bench, capacity int) (items uint64) {
	if w.keys > 0 {
		capacity = 100
	}
	create := strings.Fields(strings.Replace(w.create, "@", strconv.Itoa(capacity), 1))
	for k := range max(w.keys, 1) {
		create[1] = fmt.Sprintf("key:%06d", k)
		b.do(create...)
		if w.keys > 0 {
			b.do("EXPIRE", create[1], "3600")
		}
	}
	if w.create != unreserved || w.keys > 0 {
		return uint64(capacity / 2)
	}
	items = uint64(capacity / 25)
	args := []string{"BF.MADD", "key:000000"}
	for serial := range items / 2 {
		args = append(args, string(binary.LittleEndian.AppendUint64([]byte("/page/id"), serial)))
		if len(args) == 2+1000 {
			b.do(args...)
			args = args[:2]
		}
	}
	return items
}

// prepare returns a function that sends the next request.
func (w workload) prepare(t testing.TB, capacity int) (send func()) {
	t.Helper()
	b := newBench(t, map[string]string{"slowlog-log-slower-than": "-1"}) // on a busy machine it would take entries
	span := w.fill(b, capacity)
	request := w.request()
	items, keys := offsetsAfter(request, "/page/id"), offsetsAfter(request, "key:")
	var serial uint64
	return func() {
		for _, at := range items {
			serial++
			binary.LittleEndian.PutUint64(request[at:], serial%span)
		}
		for i := 0; i < len(keys) && w.keys > 0; i++ {
			for k, digit := value.Mix(serial<<8+uint64(i))%uint64(w.keys), 5; digit >= 0; k, digit = k/10, digit-1 {
				request[keys[i]+digit] = byte('0' + k%10)
			}
		}
		for rest := request; len(rest) > 0; {
			o := b.runner.Run(b.session, rest)
			if o.Consumed == 0 || bytes.IndexByte(o.Replies, '-') >= 0 {
				t.Fatalf("%s answered %.80q", w.name, o.Replies)
			}
			rest = rest[o.Consumed:]
		}
	}
}

func offsetsAfter(b []byte, marker string) (offsets []int) {
	for at := 0; ; {
		i := bytes.Index(b[at:], []byte(marker))
		if i < 0 {
			return offsets
		}
		at += i + len(marker)
		offsets = append(offsets, at)
	}
}

func TestTheHotPathAllocatesNothing(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would take the spare buffers
	for _, w := range workloads {
		w.keys = min(w.keys, 500)
		send := w.prepare(t, 1_000_000)
		runs := 50
		if w.batch > 1000 {
			runs = 2
		}
		for i := 0; i < 40 && w.create == unreserved; i++ {
			send() // an unreserved filter allocates while it grows
		}
		if allocs := testing.AllocsPerRun(runs, send); allocs != 0 {
			t.Errorf("%s: %v allocations for each request", w.name, allocs)
		}
	}
}

func BenchmarkRequestPath(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			send := w.prepare(b, 100_000_000)
			for b.Loop() {
				send()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*w.items()), "ns/item")
		})
	}
}
