package commands

import (
	"errors"
	"testing"
	"time"

	"github.com/tidwall/redcon"

	"winnow/internal/config"
	"winnow/store"
)

// A bench is an engine with no server, socket or disk around it, and a clock that the test moves.
type bench struct {
	*Engine
	cfg     *config.Config
	nowMs   int64
	records []byte // all that the journal was given, if keep is set
	keep    bool
	runner  *Runner
	session *Session
}

func newBench(t testing.TB, settings map[string]string) *bench {
	t.Helper()
	cfg, err := config.Parse(settings)
	if err != nil {
		t.Fatal(err)
	}
	b := &bench{cfg: cfg, nowMs: 1_800_000_000_000}
	s := store.New(Types(), func() int64 { return b.nowMs })
	s.SetMaxMemory(cfg.MaxMemory)
	s.SetJournal(b)
	b.Engine = NewEngine(s, b)
	b.runner, b.session = b.NewRunner(), b.Open(b)
	t.Cleanup(s.Close)
	return b
}

// run gives the engine its input as a connection would, and returns the replies to the last part of it.
func (b *bench) run(in []byte) Outcome {
	for {
		o := b.runner.Run(b.session, in)
		in = in[o.Consumed:]
		if !o.More || o.HangUp || len(in) == 0 {
			return o
		}
	}
}

func (b *bench) do(args ...string) string { return string(b.run(frame(nil, args...)).Replies) }

func frame(dst []byte, args ...string) []byte {
	dst = redcon.AppendArray(dst, len(args))
	for _, arg := range args {
		dst = redcon.AppendBulkString(dst, arg)
	}
	return dst
}

func (b *bench) Append(records []byte) uint64 {
	if b.keep {
		b.records = append(b.records, records...)
	}
	return 1
}

var errNoServer = errors.New("there is no server")

func (b *bench) Config() *config.Config              { return b.cfg }
func (b *bench) Configure([]config.Pair, bool) error { return errNoServer }
func (b *bench) Loading() bool                       { return false }
func (b *bench) WriteError() error                   { return nil }
func (b *bench) Save() error                         { return errNoServer }
func (b *bench) BackgroundSave() bool                { return false }
func (b *bench) LastSave() time.Time                 { return time.Time{} }
func (b *bench) Shutdown(bool) error                 { return errNoServer }
func (b *bench) Info(string, func(_, _ string))      {}

func (b *bench) Addrs() (remote, local string) { return "client:1", "server:1" }
func (b *bench) Buffered() (in, out int64)     { return 0, 0 }
func (b *bench) Afford(int) bool               { return true }
func (b *bench) Push([]byte)                   {}
func (b *bench) Flush()                        {}
func (b *bench) Kill()                         {}
