package server

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"winnow/internal/vfs"
	"winnow/store"
)

// longWait bounds every wait. Only a failing test uses it up.
const longWait = 30 * time.Second

var carriers = []string{"loop", "stream", "tls", "unix"}

// A rig is a server on one carrier, whose disk a test can hold up.
type rig struct {
	*Server
	t    *testing.T
	disk *slowDisk
	tls  *tls.Config
}

func onEachCarrier(t *testing.T, test func(*testing.T, *rig), settings ...string) {
	t.Parallel()
	for _, carrier := range carriers {
		t.Run(carrier, func(t *testing.T) {
			t.Parallel()
			test(t, newRig(t, carrier, settings...))
		})
	}
}

func newRig(t *testing.T, carrier string, settings ...string) *rig {
	r := &rig{t: t, disk: new(slowDisk)}
	o := Options{Addr: "127.0.0.1:0", Settings: map[string]string{"dir": t.TempDir()}}
	for i := 0; i < len(settings); i += 2 {
		o.Settings[settings[i]] = settings[i+1]
	}
	switch carrier {
	case "tls":
		o.Addr, r.tls = "", serveTLSAlone(t, o.Settings)
	case "unix":
		o.Addr, o.Settings["port"], o.Settings["unixsocket"] = "", "0", shortSocketPath(t)
	}
	env := realEnvironment()
	env.noLoops, env.openDir = carrier == "stream", r.disk.open
	var err error
	if r.Server, err = start(o, env); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func waitUntil(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(longWait); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// holdKey takes a key's lock as a slow command would, and names a key that does not share it.
func (r *rig) holdKey(key string) (other string, release func()) {
	var held, locks store.Locks
	r.store.Cover(&held, []byte(key))
	for locks = held; locks == held; {
		other, locks = other+"x", store.Locks{}
		r.store.Cover(&locks, []byte(other))
	}
	tx := r.store.NewTx(0)
	tx.Lock(held, true)
	release = sync.OnceFunc(tx.Unlock)
	r.t.Cleanup(release)
	return other, release
}

// A slowDisk is a directory in which listing and writing wait while it is held.
type slowDisk struct {
	vfs.Dir
	gate    sync.RWMutex
	spare   atomic.Bool // the log is not held
	waiting atomic.Int32
}

func (d *slowDisk) open(path string) (_ vfs.Dir, err error) {
	d.Dir, err = vfs.Make(path)
	return d, err
}

func (d *slowDisk) hold(t *testing.T) (release func()) {
	d.gate.Lock()
	release = sync.OnceFunc(d.gate.Unlock)
	t.Cleanup(release)
	return release
}

func (d *slowDisk) pass(name string) {
	if !d.spare.Load() || strings.HasPrefix(name, "snapshot") {
		d.waiting.Add(1)
		d.gate.RLock()
		defer d.gate.RUnlock()
		d.waiting.Add(-1)
	}
}

func (d *slowDisk) List() ([]string, error) {
	d.pass("")
	return d.Dir.List()
}

func (d *slowDisk) Create(name string) (vfs.File, error) {
	f, err := d.Dir.Create(name)
	return slowFile{f, d, name}, err
}

type slowFile struct {
	vfs.File
	disk *slowDisk
	name string
}

func (f slowFile) Write(b []byte) (int, error) {
	f.disk.pass(f.name)
	return f.File.Write(b)
}

// A caller is a client that compares bytes.
type caller struct {
	net.Conn
	t  *testing.T
	in *bufio.Reader
}

func newCaller(t *testing.T, nc net.Conn) *caller {
	_ = nc.SetDeadline(time.Now().Add(longWait))
	t.Cleanup(func() { _ = nc.Close() })
	return &caller{nc, t, bufio.NewReader(nc)}
}

func callAt(t *testing.T, network, addr string) net.Conn {
	t.Helper()
	nc, err := net.Dial(network, addr)
	if err != nil {
		t.Fatal(err)
	}
	return nc
}

func (r *rig) call() *caller {
	nc := callAt(r.t, r.Addr().Network(), r.Addr().String())
	if r.tls != nil {
		nc = tls.Client(nc, r.tls)
	}
	return newCaller(r.t, nc)
}

// deliver returns once the server has read the text. Nobody else may be sending.
func (r *rig) deliver(c *caller, text string) *caller {
	r.t.Helper()
	want := r.traffic.in.Load() + uint64(len(text))
	c.send(text)
	waitUntil(r.t, "the server to read", func() bool { return r.traffic.in.Load() >= want })
	return c
}

func (c *caller) send(text string) *caller {
	c.t.Helper()
	if _, err := io.WriteString(c, text); err != nil {
		c.t.Fatal(err)
	}
	return c
}

func (c *caller) expect(want string) *caller {
	c.t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(c.in, got); string(got) != want {
		c.t.Fatalf("wanted %d bytes %.80q\ngot %d bytes %.80q, error %v", len(want), want, n, got[:n], err)
	}
	return c
}

func (c *caller) expectEnd() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("wanted the end, got %.80q, error %v", rest, err)
	}
}

func bulk(text string) string { return fmt.Sprintf("$%d\r\n%s\r\n", len(text), text) }

// echoes returns n numbered commands of about size bytes, and their replies.
func echoes(n, size int) (requests, replies string) {
	var in, out strings.Builder
	for i := range n {
		message := bulk(strconv.Itoa(i) + strings.Repeat(".", size))
		in.WriteString("*2\r\n$4\r\nECHO\r\n" + message)
		out.WriteString(message)
	}
	return in.String(), out.String()
}

// These are more than a socket's buffers hold, so the replies must queue.
var floodIn, floodOut = echoes(400, 30_000)

func TestHalfClosedClientGetsEveryReply(t *testing.T) {
	onEachCarrier(t, func(_ *testing.T, r *rig) {
		c := r.call().send("BF.ADD k x\r\n" + floodIn + "BF.ADD k y\r\n*2\r\n$4\r\nECHO\r\n$9\r\ncut")
		closeWrite(c.Conn)
		c.expect(":1\r\n" + floodOut + ":1\r\n").expectEnd()
	})
}

func TestLastWordsFollowQueuedRepliesAndOutlastFurtherInput(t *testing.T) {
	onEachCarrier(t, func(_ *testing.T, r *rig) {
		rest := strings.Repeat("BF.ADD late x\r\n", 100_000)
		r.call().send(floodIn + "QUIT\r\n" + rest).expect(floodOut + "+OK\r\n").expectEnd()
		r.call().send("BF.ADD k x\r\n*1\r\n$-2\r\n" + rest).expect(":1\r\n-ERR Protocol error: invalid bulk length\r\n").expectEnd()
		r.call().send("EXISTS late\r\n").expect(":0\r\n")
	})
}

func TestInputCutAtEveryByte(t *testing.T) {
	const add = "*3\r\n$6\r\nCF.ADD\r\n$1\r\nk\r\n$10\r\n$1\r\n*2\r\nab\r\n"
	const script = add + add + "*0\r\nECHO \"a b\"\r\n\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n"
	const replies = ":1\r\n:1\r\n$3\r\na b\r\n:1\r\n"
	onEachCarrier(t, func(_ *testing.T, r *rig) {
		c := r.call()
		for cut := 1; cut < len(script); cut++ {
			r.deliver(c, script[:cut]).send(script[cut:]).expect(replies)
		}
		for i := range len(script) {
			r.deliver(c, script[i:i+1])
		}
		c.expect(replies)
	})
}

func TestCommandsOfEverySizeAroundTheBuffers(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		c := r.call()
		for _, edge := range []int{1 << 10, smallInput, readSize, 5 * readSize} {
			requests, replies := echoes(3, edge)
			for _, cut := range []int{edge - 1, edge, edge + 1, 2 * edge} {
				r.deliver(c, requests[:cut]).send(requests[cut:]).expect(replies)
			}
		}
		waitUntil(t, "an idle client to hold nothing", func() bool { return r.clients.buffered.Load() == 0 })
	})
}

func TestVanishedClientsLeaveNothingBehind(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		for _, text := range []string{floodIn, "WATCH a b\r\nMULTI\r\nBF.ADD k x\r\n", "*1\r\n$900000\r\n" + strings.Repeat("x", 800_000)} {
			c := r.deliver(r.call(), text)
			waitUntil(t, "its bytes to count", func() bool { return r.clients.buffered.Load() > 0 })
			_ = c.Close()
			waitUntil(t, "the client to go", func() bool { return len(r.clients.list()) == 0 && r.clients.buffered.Load() == 0 })
		}
		r.call().send("EXISTS k\r\n").expect(":0\r\n")
	})
}

func TestHeldLockStallsOnlyThoseWhoNeedIt(t *testing.T) {
	onEachCarrier(t, func(_ *testing.T, r *rig) {
		other, release := r.holdKey("k")
		var stuck []*caller
		for range 6 {
			stuck = append(stuck, r.deliver(r.call(), "CF.ADD k x\r\n"))
			r.call().send("CF.ADD " + other + " x\r\nPING\r\n").expect(":1\r\n+PONG\r\n")
		}
		for _, c := range stuck {
			closeWrite(c.send("PING\r\n").Conn)
		}
		release()
		for _, c := range stuck {
			c.expect(":1\r\n+PONG\r\n").expectEnd()
		}
		r.call().send("CF.COUNT k x\r\n").expect(":6\r\n")
	})
}

func TestSlowSaveStallsNobodyElse(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		r.disk.spare.Store(true)
		release := r.disk.hold(t)
		saver := r.call().send("BF.ADD k x\r\nSAVE\r\n")
		waitUntil(t, "the snapshot to reach the disk", func() bool { return r.disk.waiting.Load() > 0 })
		r.call().send("BF.ADD k y\r\nBF.EXISTS k x\r\nDEL k\r\n").expect(":1\r\n:1\r\n:1\r\n")
		release()
		saver.expect(":1\r\n+OK\r\n")
	})
}

func TestSlowLogHoldsBackWritersButNotReaders(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		for _, fsync := range []string{"everysec", "always"} {
			reader := r.call().send("CONFIG SET appendfsync " + fsync + "\r\n").expect("+OK\r\n")
			release, sent := r.disk.hold(t), r.traffic.out.Load()
			var writers []*caller
			for range 4 {
				writers = append(writers, r.deliver(r.call(), "CF.ADD k x\r\n"))
				reader.send("BF.EXISTS other x\r\n").expect(":0\r\n")
			}
			if n := r.traffic.out.Load() - sent; n != 4*4 {
				t.Fatalf("%s: %d bytes of replies left before the log was written, and the reader's are 16", fsync, n)
			}
			release()
			for _, c := range writers {
				c.expect(":1\r\n")
			}
		}
	})
}

func TestTimeoutSparesAClientThatWaitsForItsOwnCommand(t *testing.T) {
	onEachCarrier(t, func(_ *testing.T, r *rig) {
		_, release := r.holdKey("k")
		waiting := r.deliver(r.call(), "BF.ADD k x\r\n")
		r.call().send("CONFIG SET timeout 300ms\r\n").expect("+OK\r\n").expectEnd()
		release()
		waiting.expect(":1\r\n")
	})
}

func TestPushesNeverSplitAReply(t *testing.T) {
	const push = ">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n"
	onEachCarrier(t, func(t *testing.T, r *rig) {
		writer := r.call().send("CF.RESERVE k 100\r\n").expect("+OK\r\n")
		c := r.call().send("HELLO 3\r\nCLIENT TRACKING ON BCAST\r\n")
		for line := ""; line != "+OK\r\n"; {
			var err error
			if line, err = c.in.ReadString('\n'); err != nil {
				t.Fatal(err)
			}
		}
		for i := range 100 {
			c.send(floodIn[i*len(floodIn)/100 : (i+1)*len(floodIn)/100])
			writer.send("CF.ADD k x\r\n").expect(":1\r\n")
		}
		got := make([]byte, len(floodOut)+100*len(push))
		_, err := io.ReadFull(c.in, got)
		parts := strings.Split(string(got), push)
		for _, part := range parts {
			if part != "" && (part[0] != '$' || !strings.HasSuffix(part, ".\r\n")) {
				t.Fatalf("a push came inside a reply, around %.40q", part)
			}
		}
		if strings.Join(parts, "") != floodOut {
			t.Fatalf("the replies differ, with %d pushes among them; error %v", len(parts)-1, err)
		}
	})
}

func TestCloseWaitsForARunningCommand(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		_, release := r.holdKey("k")
		c := r.deliver(r.call(), "BF.ADD k x\r\n")
		waitUntil(t, "the command to begin", r.clients.list()[0].isHeld)
		closed := make(chan error, 1)
		go func() { closed <- r.Close() }()
		<-r.stopping
		release()
		c.expect(":1\r\n").expectEnd()
		if err := <-closed; err != nil {
			t.Fatal(err)
		}
		newRig(t, "loop", "dir", r.config.Load().Dir).call().send("BF.EXISTS k x\r\n").expect(":1\r\n")
	})
}

func TestShutdownAnswersTheCommandsBeforeIt(t *testing.T) {
	onEachCarrier(t, func(_ *testing.T, r *rig) {
		r.call().send("PING\r\nSHUTDOWN NOSAVE\r\nPING\r\n").expect("+PONG\r\n").expectEnd()
		<-r.Done()
	})
}

func openFiles(t *testing.T) int {
	files, err := os.ReadDir("/dev/fd")
	if err != nil {
		t.Fatal(err)
	}
	return len(files)
}

// It counts goroutines and descriptors, so it cannot be parallel.
func TestCloseWithBusyClientsLeaksAndLosesNothing(t *testing.T) {
	_ = newRig(t, "loop").Close() // Go's poller keeps the descriptors that it opens on first use
	for _, carrier := range carriers {
		goroutines, files := runtime.NumGoroutine(), openFiles(t)
		r := newRig(t, carrier)
		callers := []*caller{r.call(), r.call().send(floodIn), r.call().send("MULTI\r\n" + floodIn[:5000]), r.call().send("QUIT\r\n")}
		var acknowledged atomic.Int64
		var busy sync.WaitGroup
		for range 8 {
			c := r.call()
			callers = append(callers, c)
			busy.Go(func() { c.addUntilClosed(&acknowledged) })
		}
		waitUntil(t, "some writes", func() bool { return acknowledged.Load() > 500 })
		if err := r.Close(); err != nil {
			t.Fatal(err)
		}
		busy.Wait()
		again := newRig(t, "loop", "dir", r.config.Load().Dir)
		c := again.call().send("CF.COUNT k x\r\n")
		var count int64
		if _, err := fmt.Fscanf(c.in, ":%d", &count); err != nil || count < acknowledged.Load() || count > acknowledged.Load()+8 {
			t.Errorf("%s: %d adds were acknowledged to 8 clients, and %d were kept (%v)", carrier, acknowledged.Load(), count, err)
		}
		_ = again.Close()
		for _, c := range append(callers, c) {
			_ = c.Close()
		}
		waitUntil(t, carrier+" to end its goroutines", func() bool { return runtime.NumGoroutine() <= goroutines })
		waitUntil(t, carrier+" to close its descriptors", func() bool { return openFiles(t) <= files })
	}
}

func (c *caller) addUntilClosed(acknowledged *atomic.Int64) {
	for {
		_, _ = io.WriteString(c, "CF.ADD k x\r\n") // if it fails, so does the read
		if line, _ := c.in.ReadString('\n'); line != ":1\r\n" {
			return
		}
		acknowledged.Add(1)
	}
}

func TestClientsAreToldWhileDataLoads(t *testing.T) {
	t.Parallel()
	first := newRig(t, "loop")
	first.call().send("BF.ADD k x\r\n").expect(":1\r\n")
	_ = first.Close()

	disk, env, socket := new(slowDisk), realEnvironment(), shortSocketPath(t)
	env.openDir = disk.open
	var started sync.WaitGroup
	t.Cleanup(started.Wait)
	release := disk.hold(t)
	started.Go(func() {
		s, err := start(Options{Settings: map[string]string{"dir": first.config.Load().Dir, "port": "0", "unixsocket": socket}}, env)
		if err != nil {
			t.Error(err)
			return
		}
		t.Cleanup(func() { _ = s.Close() })
	})
	waitUntil(t, "the loading to begin", func() bool { return disk.waiting.Load() > 0 })

	const loading = "-LOADING Redis is loading the dataset in memory\r\n"
	c := newCaller(t, callAt(t, "unix", socket))
	for _, command := range []string{"BF.EXISTS k x", "BF.ADD k y", "PING", "DBSIZE", "FLUSHALL", "SAVE", "CONFIG SET appendonly no"} {
		c.send(command + "\r\n").expect(loading)
	}
	c.send("MULTI\r\nBF.EXISTS k x\r\nEXEC\r\n").expect("+OK\r\n" + loading + "-EXECABORT Transaction discarded because of previous errors.\r\n")
	info, _ := io.ReadAll(newCaller(t, callAt(t, "unix", socket)).send("SELECT 1\r\nINFO\r\nQUIT\r\n"))
	if !strings.HasPrefix(string(info), "+OK\r\n$") || !strings.Contains(string(info), "\r\nloading:1\r\n") {
		t.Errorf("SELECT and INFO answer %q", info)
	}
	release()
	started.Wait()
	c.send("BF.EXISTS k x\r\nBF.EXISTS k y\r\n").expect(":1\r\n:0\r\n")
}
