package integration

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// These benchmarks measure what other clients feel of a large job. They need 5 GB of memory:
//
//	go test ./integration -run '^$' -bench Pause -benchtime 1x

const smallKeys = 1_000_000

// A barrage sends one request again and again, with fresh digits in place of each run of # and @.
type barrage struct {
	*rawConn
	request      []byte
	items, keys  []int // where those runs start
	replyBytes   int64
	longest, ops atomic.Int64
}

const anyItem, anyKey = "############", "@@@@@@"

func newBarrage(s *instance, request string, replyBytes int) *barrage {
	return &barrage{rawConn: s.Dial(2), request: []byte(request), items: indexesOf(request, anyItem), keys: indexesOf(request, anyKey), replyBytes: int64(replyBytes)}
}

func indexesOf(text, part string) (indexes []int) {
	for at := 0; strings.Contains(text[at:], part); at += len(part) {
		at += strings.Index(text[at:], part)
		indexes = append(indexes, at)
	}
	return indexes
}

func (b *barrage) fire() error {
	for _, at := range b.items {
		copy(b.request[at:], strconv.AppendUint(b.request[at:at], rand.Uint64()>>16|1<<47, 16))
	}
	for _, at := range b.keys {
		for i, n := 0, rand.IntN(smallKeys); i < len(anyKey); i, n = i+1, n/10 {
			b.request[at+i] = byte('0' + n%10)
		}
	}
	start := time.Now()
	_, err := b.Write(b.request)
	if err == nil {
		_, err = io.CopyN(io.Discard, b.in, b.replyBytes)
	}
	b.longest.Store(max(b.longest.Load(), int64(time.Since(start))))
	b.ops.Add(int64(len(b.items)))
	return err
}

func pipelined(s *instance, n int, args ...string) *barrage {
	return newBarrage(s, strings.Repeat(encodeCommand(args...), n), n*len(":1\r\n"))
}

func residentBytes(s *instance) (bytes int64) {
	statm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", s.PID()))
	_, _ = fmt.Sscan(string(statm), new(int64), &bytes)
	return bytes * int64(os.Getpagesize())
}

// feel runs job under the barrages, and reports their longest round trip and the peak growth of resident memory.
func feel(b *testing.B, s *instance, job func(), barrages ...*barrage) {
	var done atomic.Bool
	var wg sync.WaitGroup
	for _, br := range barrages {
		wg.Go(func() {
			for !done.Load() && br.fire() == nil {
			}
		})
	}
	time.Sleep(time.Second)
	before := residentBytes(s)
	peak := before
	wg.Go(func() {
		for ; !done.Load(); time.Sleep(5 * time.Millisecond) {
			peak = max(peak, residentBytes(s))
		}
	})
	for _, br := range barrages {
		br.longest.Store(0)
		br.ops.Store(0)
	}
	start := time.Now()
	job()
	took := time.Since(start)
	done.Store(true)
	wg.Wait()
	var longest, ops int64
	for _, br := range barrages {
		longest, ops = max(longest, br.longest.Load()), ops+br.ops.Load()
	}
	b.ReportMetric(float64(took), "ns/op")
	b.ReportMetric(float64(longest)/1e6, "longest-ms")
	b.ReportMetric(100*float64(peak-before)/float64(before), "rss-growth-%")
	b.ReportMetric(float64(ops)/took.Seconds()/1e6, "Mops/s")
}

func forSmallKeys(c *rawConn, command func(key string) []string) {
	for from := 0; from < smallKeys; from += 1000 {
		var request bytes.Buffer
		for n := from; n < from+1000; n++ {
			request.WriteString(encodeCommand(command(fmt.Sprintf("k%06d", n))...))
		}
		c.Send(request.String())
		for range 1000 {
			c.Reply()
		}
	}
}

func serverWithSmallKeys(b *testing.B) (*instance, *rawConn) {
	s := startServer(b, "--snapshot-interval", "0")
	c := s.Dial(2)
	forSmallKeys(c, func(key string) []string { return []string{"BF.ADD", key, "a"} })
	return s, c
}

func BenchmarkPauseDuringSnapshot(b *testing.B) {
	for name, reserve := range map[string][]string{
		"standard": {"BF.RESERVE", "huge", "0.01", "800000000"},
		"cuckoo":   {"CF.RESERVE", "huge", "820000000"},
	} {
		b.Run(name, func(b *testing.B) {
			s, c := serverWithSmallKeys(b)
			c.Expect(`+"OK"`, reserve...)
			c.Expect(":1060000000..1100000000", "MEMORY", "USAGE", "huge")
			add := reserve[0][:3] + "ADD"
			huge := pipelined(s, 1000, add, "huge", anyItem)
			for huge.ops.Load() < smallKeys && huge.fire() == nil { // so that no chunk is all zeros
			}
			c.Expect(`+"OK"`, "SAVE") // so that the measured one has a file to replace
			feel(b, s, func() { c.Expect(`+"OK"`, "SAVE") }, huge, pipelined(s, 100, "BF.ADD", "k"+anyKey, anyItem), pipelined(s, 1, add, "huge", anyItem))
		})
	}
}

func BenchmarkPauseDuring(b *testing.B) {
	for name, prepare := range map[string]func(*rawConn) (job func()){
		"reserve-and-delete-4GB": func(c *rawConn) func() {
			return func() {
				c.Expect(`+"OK"`, "BF.RESERVE", "huge", "0.01", "3200000000")
				c.Expect(":1", "DEL", "huge")
				time.Sleep(time.Second) // the memory goes back in the background
			}
		},
		"flushall": func(c *rawConn) func() {
			return func() {
				c.Expect(`+"OK"`, "FLUSHALL")
				time.Sleep(time.Second)
			}
		},
		"expiry": func(c *rawConn) func() {
			deadline := time.Now().Add(6 * time.Second)
			forSmallKeys(c, func(key string) []string { return []string{"PEXPIREAT", key, fmt.Sprint(deadline.UnixMilli())} })
			time.Sleep(time.Until(deadline) - 1100*time.Millisecond)
			return func() {
				eventually(c.t, "the keys to expire", func() bool { return strings.Contains(c.Do("INFO", "stats"), "expired_keys:1000000") })
				time.Sleep(time.Second)
			}
		},
	} {
		b.Run(name, func(b *testing.B) {
			s, c := serverWithSmallKeys(b)
			feel(b, s, prepare(c), pipelined(s, 100, "BF.EXISTS", "k"+anyKey, anyItem), pipelined(s, 1, "BF.ADD", "other", anyItem))
		})
	}
}
