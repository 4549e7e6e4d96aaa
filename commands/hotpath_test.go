package commands

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"winnow/internal/value"
)

// A workload is one write's worth of requests, with 16-byte items that change each time.
type workload struct {
	name, command   string
	pipeline, batch int
	keys            int
}

var workloads = []workload{
	{"bf-exists-single", "BF.EXISTS", 1, 1, 1}, {"bf-add-single", "BF.ADD", 1, 1, 1},
	{"bf-exists-pipelined", "BF.EXISTS", 128, 1, 1}, {"bf-add-pipelined", "BF.ADD", 128, 1, 1},
	{"bf-mexists", "BF.MEXISTS", 1, 1000, 1}, {"bf-madd", "BF.MADD", 1, 1000, 1},
	{"bf-exists-many-keys", "BF.EXISTS", 128, 1, 100_000},
	{"cf-exists-pipelined", "CF.EXISTS", 128, 1, 1}, {"cf-add-pipelined", "CF.ADD", 128, 1, 1},
	{"cf-mexists", "CF.MEXISTS", 1, 1000, 1},
}

// prepare returns a function that sends the next request.
func (w workload) prepare(t testing.TB, capacity int) (send func()) {
	t.Helper()
	b := newBench(t, map[string]string{"slowlog-log-slower-than": "-1"}) // on a busy machine it would take entries
	for k := range w.keys {
		key := fmt.Sprintf("key:%06d", k)
		switch {
		case w.keys > 1:
			b.do("BF.ADD", key, "x")
		case w.command[0] == 'B':
			b.do("BF.RESERVE", key, "0.01", strconv.Itoa(capacity))
		default:
			b.do("CF.RESERVE", key, strconv.Itoa(capacity))
		}
	}
	command := append([]string{w.command, "key:000000"}, strings.Fields(strings.Repeat("/page/id01234567 ", w.batch))...)
	request := bytes.Repeat(frame(nil, command...), w.pipeline)
	items, keys := offsetsAfter(request, "/page/id"), offsetsAfter(request, "key:")
	var serial uint64
	return func() {
		for _, at := range items {
			serial++
			binary.LittleEndian.PutUint64(request[at:], serial%uint64(capacity/2))
		}
		for i := 0; i < len(keys) && w.keys > 1; i++ {
			for k, digit := value.Mix(serial+uint64(i))%uint64(w.keys), 5; digit >= 0; k, digit = k/10, digit-1 {
				request[keys[i]+digit] = byte('0' + k%10)
			}
		}
		if o := b.run(request); o.Consumed != len(request) || bytes.IndexByte(o.Replies, '-') >= 0 {
			t.Fatalf("%s answered %.80q", w.name, o.Replies)
		}
	}
}

func offsetsAfter(b []byte, marker string) (offsets []int) {
	for i := range b {
		if bytes.HasSuffix(b[:i], []byte(marker)) {
			offsets = append(offsets, i)
		}
	}
	return offsets
}

func TestTheHotPathAllocatesNothing(t *testing.T) {
	for _, w := range workloads {
		w.keys = min(w.keys, 500)
		if allocs := testing.AllocsPerRun(50, w.prepare(t, 1_000_000)); allocs != 0 {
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
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*w.pipeline*w.batch), "ns/item")
		})
	}
}
