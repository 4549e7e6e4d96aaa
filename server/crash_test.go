package server

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidwall/redcon"

	"winnow/internal/vfs"
	"winnow/internal/vfs/vfstest"
)

var crashSeeds = flag.Int("crash-seeds", 1, "how many workloads the crash tests run under each appendfsync")

// A history is the model: the keyspace after each request, and how much of it
// has been promised. A recovery must give one of these states, bit for bit, and
// none older than the promise.
type history struct {
	mu     sync.Mutex
	states []string
	span
}

// A span is indexes of states.
type span struct {
	kill, power int // the oldest that a kill, and a power cut, may leave
	newest      int // counting a request in flight
}

func (h *history) allowed() span {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.span
}

func (h *history) begin() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.newest = len(h.states)
}

func (h *history) end(state string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.states = append(h.states, state)
}

func (h *history) promise(state int, durably bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.kill = max(h.kill, state)
	if durably {
		h.power = max(h.power, state)
	}
}

// A wreck is a disk after a crash, and the states that it may hold.
type wreck struct {
	what string
	disk *vfstest.Disk
	span
}

// A trial runs a script against a server on a simulated disk.
type trial struct {
	t *testing.T
	*simServer
	history
	workload
	disk    *vfstest.Disk
	fsync   string
	logging bool
	// While meddling, requests run between the steps of a snapshot.
	meddling atomic.Bool

	stepMu sync.Mutex
	steps  int
	atStep func(number int, step vfstest.Step) error
	cause  syscall.Errno // of the disk's failure, if it has one
	wrecks []wreck
	fate   *rand.Rand // decides what a power cut keeps
}

func newTrial(t *testing.T, fsync string, seed uint64) *trial {
	tr := &trial{t: t, disk: vfstest.New(), fsync: fsync, fate: rand.New(rand.NewPCG(seed, 1))}
	tr.states, tr.rng, tr.disk.Before = []string{""}, rand.New(rand.NewPCG(seed, 2)), tr.beforeStep
	return tr
}

func (tr *trial) beforeStep(step vfstest.Step) error {
	holdsLog := strings.HasPrefix(step.Name, "log") && strings.HasSuffix(step.Name, ".winnow") && step.Op != "remove"
	// Once the log has failed, a delete waits for the snapshot, so none can be sent from inside it.
	if !holdsLog && tr.meddling.Load() && tr.keeper.WriteError() == nil && tr.meddling.CompareAndSwap(true, false) {
		tr.request(tr.next(tr.query))
		if tr.big {
			tr.request(tr.expand("BF.INSERT big NOCREATE ITEMS %I"))
		}
		tr.meddling.Store(true)
	}
	tr.stepMu.Lock()
	defer tr.stepMu.Unlock()
	tr.steps++
	return tr.atStep(tr.steps, step)
}

// crash keeps the disk as a kill and as a power cut would leave it.
func (tr *trial) crash(what string) {
	promised := tr.allowed()
	killed := tr.disk.Killed()
	promised.newest = tr.allowed().newest
	tr.wrecks = append(tr.wrecks, wreck{"a kill at " + what, killed, promised}, wreck{"", killed, promised}.powerCut(what, tr.fate))
}

func (w wreck) powerCut(what string, fate *rand.Rand) wreck {
	return wreck{w.what + " a power cut at " + what, w.disk.PowerCut(fate), span{w.power, w.power, w.newest}}
}

func (tr *trial) settings(logging bool) map[string]string {
	return map[string]string{"appendfsync": tr.fsync, "appendonly": yesOrNo(logging), "snapshot-interval": "0", "maxmemory": "0"}
}

func yesOrNo(b bool) string { return map[bool]string{true: "yes", false: "no"}[b] }

func (tr *trial) query(args ...string) redcon.RESP {
	reply, ok := tr.send(tr.t, args)
	if !ok {
		tr.t.Errorf("%.20q was not answered", args)
	}
	return reply
}

func (tr *trial) succeeds(command string) bool {
	reply := tr.query(strings.Fields(command)...)
	if reply.Type == redcon.Error && tr.cause == 0 {
		tr.t.Errorf("%s: %s", command, reply.Data)
	}
	return reply.Type != redcon.Error
}

// request reports whether a write was acknowledged.
func (tr *trial) request(commands [][]string) bool {
	before, refusing := tr.states[len(tr.states)-1], tr.keeper.WriteError() != nil
	if vfs.IsFull(tr.keeper.WriteError()) && onlyDeletes(commands) {
		refusing = false // deleting is the way out of a full disk
	}
	tr.begin()
	reply, answered := tr.send(tr.t, commands...)
	after := tr.contents()
	tr.end(after)
	refused := strings.HasPrefix(reply.String(), "MISCONF") || strings.HasPrefix(reply.String(), "EXECABORT")
	switch {
	case (refused || !answered) && tr.cause == 0:
		tr.t.Errorf("%.20q on a sound disk: %q", commands, reply.Raw)
	case refusing && !refused, refused && after != before:
		tr.t.Errorf("%.20q should be refused and change nothing: %q", commands, reply.Raw)
	case refused && commands[0][0] != "MULTI" && !strings.Contains(reply.String(), tr.cause.Error()):
		tr.t.Errorf("the refusal does not name the cause: %s", reply.Data)
	case answered && !refused && tr.logging:
		tr.promise(tr.newest, tr.fsync == "always")
	}
	return answered && !refused
}

func onlyDeletes(commands [][]string) bool {
	return !slices.ContainsFunc(commands, func(args []string) bool {
		return !slices.Contains([]string{"DEL", "UNLINK", "FLUSHDB", "FLUSHALL", "SELECT", "MULTI", "EXEC"}, args[0])
	})
}

func (tr *trial) write(n int) {
	for range n {
		tr.request(tr.next(tr.query))
	}
}

// passTime expires keys and rotates windows, and lets the keeper's timers fire.
func (tr *trial) passTime() {
	tr.clock.Add(int64(tr.rng.IntN(2000)))
	tr.begin()
	position := tr.engine.Sweep()
	tr.end(tr.contents())
	_ = tr.keeper.Commit(position)
	tr.wait(time.Second)
	if tr.logging && tr.fsync == "everysec" && tr.keeper.WriteError() == nil {
		tr.promise(tr.newest, true)
	}
}

func (tr *trial) wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// snapshot runs what should take a snapshot. Without a log, one holds later
// bits that no state has, so requests run during it only with a log.
func (tr *trial) snapshot(take func()) {
	state, saves := tr.newest, tr.keeper.Status().Saves
	tr.meddling.Store(tr.logging && tr.keeper.WriteError() == nil)
	take()
	tr.meddling.Store(false)
	if tr.keeper.Status().Saves > saves {
		tr.promise(state, true)
	} else if tr.cause == 0 {
		tr.t.Error("no snapshot was taken")
	}
}

func (tr *trial) save() { tr.snapshot(func() { tr.succeeds("SAVE") }) }

// fold writes enough to fold the log, whatever the keys' size.
func (tr *trial) fold() {
	key := strings.Repeat("k", int(tr.store.Stats().Used))
	tr.request([][]string{{"MULTI"}, {"BF.ADD", key, "a"}, {"DEL", key}, {"EXEC"}})
	tr.succeeds("CONFIG SET auto-aof-rewrite-min-size 1")
	tr.snapshot(func() { tr.wait(100 * time.Millisecond) })
	tr.succeeds("CONFIG SET auto-aof-rewrite-min-size 64mb")
}

func (tr *trial) setLogging(on bool) {
	if was := tr.logging; tr.succeeds("CONFIG SET appendonly " + yesOrNo(on)) {
		tr.logging = on
		if on != was && tr.keeper.WriteError() == nil {
			tr.promise(tr.kill, true)
		}
		if on && !was {
			tr.promise(tr.newest, true)
		}
	}
}

// open starts a server, which must find what the last one had if that one stopped cleanly.
func (tr *trial) open(logging bool) {
	var err error
	if tr.simServer, err = newSimServer(tr.disk, tr.settings(logging)); err != nil {
		tr.t.Fatal(err)
	}
	tr.logging = logging
	tr.requireAllowed(wreck{"a restart", tr.disk, tr.allowed()}, tr.contents())
	tr.begin()
	tr.end(tr.contents())
}

func (tr *trial) restart(logging bool) {
	clock := tr.clock.Load()
	if err := tr.Close(); err == nil {
		tr.promise(tr.newest, true)
	} else if tr.cause == 0 {
		tr.t.Error(err)
	}
	tr.open(logging)
	tr.clock.Store(clock)
}

// script has n writes before each of its events.
func (tr *trial) script(n int, ended func() bool) {
	tr.open(true)
	for _, event := range []func(){
		tr.passTime, tr.save, tr.passTime, tr.fold, func() { tr.setLogging(false) }, tr.save, func() { tr.setLogging(true) },
		tr.passTime, func() { tr.restart(false) }, func() { tr.restart(true) }, tr.passTime,
	} {
		tr.write(n)
		if ended() {
			return
		}
		event()
	}
}

func (tr *trial) requireAllowed(w wreck, got string) {
	if !slices.Contains(tr.states[w.kill:w.newest+1], got) {
		tr.t.Errorf("%s should leave one of states %d to %d, but leaves state %d:\n%s\nand not:\n%s",
			w.what, w.kill, w.newest, slices.Index(tr.states, got), got, tr.states[w.kill])
	}
}

// recoverFrom returns nil if the test has failed.
func (tr *trial) recoverFrom(w wreck) *simServer {
	r, err := newSimServer(w.disk, tr.settings(true))
	if err != nil {
		tr.t.Errorf("after %s: %v (files %v)", w.what, err, slices.Sorted(maps.Keys(w.disk.Files())))
		return nil
	}
	tr.requireAllowed(w, r.contents())
	return r
}

func (tr *trial) checkWreck(w wreck) {
	if r := tr.recoverFrom(w); r != nil {
		_ = r.stop(false)
	}
}

// checkDeeply also crashes the recovery at each step, and the recovered server after a write.
func (tr *trial) checkDeeply(w wreck) {
	var again []wreck
	w.disk.Before = func(step vfstest.Step) error {
		what := fmt.Sprint(step, " of its recovery")
		again = append(again, wreck{w.what + ", and a kill at " + what, w.disk.Killed(), w.span}, w.powerCut(what, tr.fate))
		return nil
	}
	r := tr.recoverFrom(w)
	w.disk.Before = nil
	if r == nil {
		return
	}
	recovered := r.contents()
	r.send(tr.t, []string{"CF.ADD", "afterwards", "a"})
	tr.states = append(tr.states, recovered, r.contents())
	last := len(tr.states) - 1
	later := wreck{w.what + ", a write and", w.disk.Killed(), span{last, last - 1, last}}
	_ = r.stop(false)
	for _, w := range append(again, later.powerCut("once", tr.fate), later) {
		tr.checkWreck(w)
	}
}

// crashStride thins the steps out under the race detector, which is ten times as slow.
func crashStride() int {
	info, ok := debug.ReadBuildInfo()
	if testing.Short() || ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return 11
	}
	return 1
}

func forEachTrial(t *testing.T, run func(t *testing.T, fsync string, seed uint64)) {
	for i, fsync := range []string{"always", "everysec", "no"} {
		for n := range *crashSeeds {
			seed := uint64(3*n + i)
			t.Run(fmt.Sprint(fsync, "-", seed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) { run(t, fsync, seed) })
			})
		}
	}
}

func TestCrashAtEveryStep(t *testing.T) {
	stride := crashStride()
	forEachTrial(t, func(t *testing.T, fsync string, seed uint64) {
		tr := newTrial(t, fsync, seed)
		tr.atStep = func(number int, step vfstest.Step) error {
			if number%stride == 0 {
				tr.crash(fmt.Sprint("step ", number, step))
			}
			return nil
		}
		tr.script(12, t.Failed)
		tr.big = true
		tr.request(tr.expand("BF.INSERT big CAPACITY 400000 ITEMS %I %I %I"))
		tr.save()
		_ = tr.Close()
		for i := 0; i < len(tr.wrecks) && !t.Failed(); i++ {
			if i%41 == 0 {
				tr.checkDeeply(tr.wrecks[i])
			} else {
				tr.checkWreck(tr.wrecks[i])
			}
		}
		t.Logf("%d steps, %d crashes", tr.steps, len(tr.wrecks))
	})
}

// failFrom runs the script with a disk that fails at a step, for good or just
// once, and then mends it. It reports whether the script has that many steps.
func (tr *trial) failFrom(first int, forGood bool) (reached bool) {
	var failed, mended atomic.Bool
	tr.cause = []syscall.Errno{syscall.ENOSPC, syscall.EIO}[tr.fate.IntN(2)]
	tr.atStep = func(number int, _ vfstest.Step) error {
		if !mended.Load() && (number == first || number > first && forGood) {
			failed.Store(true)
			return tr.cause
		}
		return nil
	}
	tr.script(2, failed.Load)
	what := fmt.Sprintf("a failure at step %d (for good: %v)", first, forGood)
	tr.write(2)
	if tr.query("DBSIZE").Type != redcon.Integer {
		tr.t.Errorf("reads fail after %s", what)
	}
	tr.crash(what)
	if forGood {
		tr.passTime()
		tr.crash("a retry after " + what)
	}

	mended.Store(true)
	tr.wait(1200 * time.Millisecond)
	if !tr.request(tr.expand("CF.ADD afterwards a")) {
		tr.t.Errorf("writes are still refused after %s", what)
	}
	tr.crash("the recovery from " + what)
	if err := tr.Close(); err != nil {
		tr.t.Errorf("stopping after %s: %v", what, err)
	}
	for _, w := range tr.wrecks {
		tr.checkWreck(w)
	}
	return failed.Load()
}

func TestDiskFailsAtEveryStep(t *testing.T) {
	stride := crashStride()
	forEachTrial(t, func(t *testing.T, fsync string, seed uint64) {
		step := 1
		for !t.Failed() && newTrial(t, fsync, seed).failFrom(step, (uint64(step)+seed)%2 == 0) {
			step += stride
		}
		t.Logf("%d steps", step-1)
	})
}
