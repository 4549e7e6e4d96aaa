package server

import (
	"io"
	"math"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"

	"winnow/internal/resp"
)

func builtWithRace() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// The server's own timers allocate now and then, so the test takes the best of several requests.
// It is not parallel, since it counts for the whole process.
func TestASteadyLoadAllocatesNothing(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would take the spare buffers
	lookup := func(items, size int) string {
		args := append([]string{"BF.MEXISTS", "absent"}, slices.Repeat([]string{strings.Repeat("x", size)}, items)...)
		return string(resp.AppendCommand(nil, args...))
	}
	answer := func(items int) string { return "*" + strconv.Itoa(items) + "\r\n" + strings.Repeat(":0\r\n", items) }
	add := string(resp.AppendCommand(nil, "BF.ADD", "k", "x"))
	multi, exec := string(resp.AppendCommand(nil, "MULTI")), string(resp.AppendCommand(nil, "EXEC"))
	loads := []struct{ name, request, replies string }{
		{"a long pipeline", strings.Repeat(add, 3000), strings.Repeat(":0\r\n", 3000)},
		{"a transaction", multi + strings.Repeat(add, 3000) + exec, "+OK\r\n" + strings.Repeat("+QUEUED\r\n", 3000) + answer(3000)},
		{"long items", lookup(500, 1000), answer(500)},
		{"many items", lookup(20_000, 8), answer(20_000)},
	}
	for _, carrier := range carriers {
		if carrier == "tls" && builtWithRace() {
			continue // the detector makes sync.Pool drop buffers, and the TLS client here takes one for each record
		}
		c := newRig(t, carrier, "slowlog-log-slower-than", "-1").call()
		c.send(add).expect(":1\r\n")
		// crypto/tls itself allocates a few words for each record that it reads.
		allowed := map[string]uint64{"tls": 4 << 10}[carrier]
		for _, load := range loads {
			request, replies := []byte(load.request), make([]byte, len(load.replies))
			least := uint64(math.MaxUint64)
			for try := 0; try < 200 && least > allowed; try++ {
				var before, after runtime.MemStats
				runtime.ReadMemStats(&before)
				_, writeErr := c.Write(request)
				_, readErr := io.ReadFull(c.Conn, replies)
				runtime.ReadMemStats(&after)
				if writeErr != nil || readErr != nil || string(replies) != load.replies {
					t.Fatalf("%s, %s: %v, %v, %.40q", carrier, load.name, writeErr, readErr, replies)
				}
				least = min(least, after.TotalAlloc-before.TotalAlloc)
			}
			if least > allowed {
				t.Errorf("%s, %s: every request allocated at least %d bytes", carrier, load.name, least)
			}
		}
	}
}
