package commands

import (
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A poorConn refuses every charge.
type poorConn struct{ *bench }

func (poorConn) Afford(int) bool { return false }

// Each of these commands takes many megabytes if it is let. A client that can
// afford nothing must be stopped before it has taken more than a few.
func TestCommandsAreChargedBeforeTheyTakeMuchMemory(t *testing.T) {
	b := newBench(t, nil)
	long := strings.Repeat("n", 1000)
	var keys []string
	for i := range 10_000 {
		keys = append(keys, long+strconv.Itoa(i))
		b.do("PFADD", keys[i])
	}
	for range 3000 {
		s := b.Open(b)
		s.name, s.libName = long, long
		s.publish(0)
	}
	b.do("BF.RESERVE", "filter", "0.01", "10000000")
	iterator := strings.Fields(b.do("BF.SCANDUMP", "filter", "0"))[1][1:]
	b.do("TOPK.RESERVE", "top", "100000", "100000", "2", "0.9")
	add := []string{"TOPK.ADD", "top"}
	for i := range 100_000 {
		add = append(add, fmt.Sprint(i))
	}
	b.do(add...)

	for _, args := range [][]string{
		{"KEYS", "*"},
		{"SCAN", "0", "COUNT", "1000000"},
		{"KEYS", strings.Repeat("?", 500_000)},
		{"CONFIG", "GET", strings.Repeat("?", 500_000)},
		{"CLIENT", "LIST"},
		{"TOPK.LIST", "top"},
		{"BF.SCANDUMP", "filter", iterator},
		{"ECHO", strings.Repeat("x", 8<<20)},
		slices.Concat([]string{"WATCH"}, keys),
		slices.Concat([]string{"COMMAND", "GETKEYS", "DEL"}, keys),
	} {
		session, request := b.Open(poorConn{b}), frame(nil, args...)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		o := b.NewRunner().Run(session, request)
		runtime.ReadMemStats(&after)
		session.Close()
		if taken := after.TotalAlloc - before.TotalAlloc; !o.Overflowed || taken > 3<<20 {
			t.Errorf("%.20q took %d bytes; overflowed: %v", args[:2], taken, o.Overflowed)
		}
	}
}
