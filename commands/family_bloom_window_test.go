package commands

import (
	"strings"
	"testing"
)

func (b *bench) wantReply(t *testing.T, command, want string) {
	t.Helper()
	if got := strings.Join(strings.Fields(b.do(strings.Fields(command)...)), " "); got != want {
		t.Fatalf("%s: got %s, want %s", command, got, want)
	}
}

func TestKeepLetsAnItemThroughOnceAWindow(t *testing.T) {
	const windowMs, stepMs = 100_000, 1000
	for options, longestMs := range map[string]int64{"": 110_000, "NONSCALING": 150_000, "ERROR 1e-15": 150_000} {
		b := newBench(t, nil)
		b.keep = true
		b.wantReply(t, "BF.INSERT w WINDOW 100 "+options+" keep ITEMS kept renewed kept", "*3 :1 :1 :0")
		lastNew := b.nowMs
		for range 500 {
			b.nowMs += stepMs
			b.Sweep()
			b.wantReply(t, "BF.INSERT w ITEMS renewed", "*1 :0")
			isNew := b.do("BF.INSERT", "w", "KEEP", "ITEMS", "kept") == "*1\r\n:1\r\n"
			if age := b.nowMs - lastNew; isNew && age <= windowMs || !isNew && age >= longestMs {
				t.Fatalf("%q: new is %v after %d ms", options, isNew, age)
			}
			if isNew {
				lastNew = b.nowMs
			}
		}
		b.checkReplay(t)
	}
}

func TestKeepIsAnOptionOfBFInsertAlone(t *testing.T) {
	b := newBench(t, nil)
	b.wantReply(t, "BF.INSERT plain KEEP ITEMS a a KEEP", "*3 :1 :0 :1")
	b.wantReply(t, "BF.RESERVE w 0.01 100 WINDOW 5 KEEP", "-ERR unknown option 'KEEP'")
	b.wantReply(t, "CF.INSERT c KEEP ITEMS a", "-Unknown argument received")
}

const idleTemplates = `[{prefix: "idle:", window: 100s, expire: Idle}, {prefix: "stays:", window: 100s}]`

func TestATemplatesWindowFiltersExpireOnceIdle(t *testing.T) {
	b := newBench(t, map[string]string{"templates": idleTemplates})
	b.keep = true
	for _, key := range []string{"idle:left", "idle:active", "idle:cleared", "stays:1"} {
		b.wantReply(t, "BF.ADD "+key+" a", ":1")
	}
	b.wantReply(t, "BF.INSERT idle:fixed NONSCALING CAPACITY 1 ITEMS a b", "*2 :1 -ERR non scaling filter is full")
	b.wantReply(t, "BF.RESERVE idle:reserved 0.01 100 WINDOW 100", "+OK")
	b.wantReply(t, "BF.CLEAR idle:cleared", "+OK")
	b.wantReply(t, "COPY idle:left copy", ":1")
	const leaving = "EXISTS idle:left idle:cleared idle:fixed copy"

	b.nowMs += 100_000
	b.Sweep()
	b.wantReply(t, leaving, ":4")
	b.wantReply(t, "BF.ADD idle:active a", ":0")
	b.nowMs += 10_000
	b.Sweep()
	b.wantReply(t, leaving, ":0")
	b.wantReply(t, "BF.EXISTS idle:active a", ":1")
	b.checkReplay(t)

	b.nowMs += 100_000
	b.Sweep()
	b.wantReply(t, "EXISTS idle:active", ":0")
	b.wantReply(t, "EXISTS stays:1 idle:reserved", ":2")
	b.checkReplay(t)
}

func TestAnIdleWindowFilterExpiresAfterARestartWithoutItsTemplate(t *testing.T) {
	for _, save := range []bool{false, true} {
		path := t.TempDir()
		b, stop := openBench(t, path, 1_800_000_000_000)
		b.cfg.Templates = newBench(t, map[string]string{"templates": idleTemplates}).cfg.Templates
		b.wantReply(t, "BF.INSERT idle:large CAPACITY 100000 ITEMS a", "*1 :1")
		stop(save)
		b, stop = openBench(t, path, b.nowMs+100_000)
		b.wantReply(t, "BF.EXISTS idle:large a", ":1")
		b.nowMs += 10_000
		b.Sweep()
		b.wantReply(t, "DBSIZE", ":0")
		stop(false)
	}
}
