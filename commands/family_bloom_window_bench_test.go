package commands

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strconv"
	"testing"
)

// BenchmarkWindowAtCapacity times BF.MADD on a window filter that steady traffic holds at
// its capacity, which is its slowest state, beside the same on a standard filter.
func BenchmarkWindowAtCapacity(b *testing.B) {
	const capacity, batch, windowMs = 3_000_000, 1000, 60_000
	request := frame(nil, append([]string{"BF.MADD", "key"}, slices.Repeat([]string{"/page/id01234567"}, batch)...)...)
	for name, options := range map[string][]string{
		"window":   {strconv.Itoa(capacity), "WINDOW", strconv.Itoa(windowMs / 1000)},
		"standard": {"100000000"},
	} {
		b.Run(name, func(b *testing.B) {
			server := newBench(b, map[string]string{"slowlog-log-slower-than": "-1"})
			server.do(append([]string{"BF.RESERVE", "key", "0.01"}, options...)...)
			parts := bytes.Split(request, []byte("/page/id"))[1:] // each starts with the rest of an item
			var serial uint64
			send := func() {
				for _, part := range parts {
					serial++
					binary.LittleEndian.PutUint64(part, serial)
				}
				server.nowMs += windowMs * batch / capacity
				if replies := server.run(request).Replies; bytes.IndexByte(replies, '-') >= 0 {
					b.Fatalf("BF.MADD answered %.80q", replies)
				}
			}
			for serial < 4*capacity/3 {
				send()
			}
			for b.Loop() {
				send()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*batch), "ns/item")
		})
	}
}
