package migrate

import (
	"errors"
	"net"
	"sync"
	"time"

	"winnow/cmd/winnow/internal/remote"
	"winnow/commands"
	"winnow/internal/config"
	"winnow/internal/resp"
	"winnow/store"
)

// A local runs winnow's commands on a store in this process, so that keys from
// files are copied just as a server's are. It has no socket and no directory.
type local struct {
	store    *store.Store
	engine   *commands.Engine
	config   *config.Config
	sessions sync.WaitGroup
}

func newLocal() (*local, error) {
	settings, err := config.Parse(nil)
	if err != nil {
		return nil, err
	}
	l := &local{config: settings, store: store.New(commands.Types(), func() int64 { return time.Now().UnixMilli() })}
	l.engine = commands.NewEngine(l.store, l)
	return l, nil
}

// server serves the store, which must have been filled. name stands for it in messages.
func (l *local) server(name string) server {
	dial := func() net.Conn {
		client, served := net.Pipe()
		l.sessions.Go(func() { l.serve(served) })
		return client
	}
	return server{Server: remote.InProcess(name, dial), winnow: true, files: true, maxArgument: resp.MaxArgument}
}

// close frees the store, once its clients have closed their connections.
func (l *local) close() {
	l.sessions.Wait()
	l.store.Close()
}

// serve runs a connection's commands. A pipe holds nothing, and a client sends all of
// a pipeline before it reads, so replies wait their turn in goroutines of their own.
func (l *local) serve(conn net.Conn) {
	defer conn.Close()
	session, runner := l.engine.Open(localConn{}), l.engine.NewRunner()
	defer session.Close()
	var input []byte
	buffer := make([]byte, 64<<10)
	sent := make(chan struct{})
	close(sent)
	for {
		n, err := conn.Read(buffer)
		if err != nil {
			return
		}
		input = append(input, buffer[:n]...)
		var replies []byte
		for more := true; more; {
			outcome := runner.Run(session, input)
			if outcome.HangUp || outcome.Overflowed {
				return
			}
			replies = append(replies, outcome.Replies...)
			input = input[outcome.Consumed:]
			more = outcome.More
		}
		if len(replies) == 0 {
			continue
		}
		earlier, these := sent, make(chan struct{})
		sent = these
		go func() {
			defer close(these)
			<-earlier
			_, _ = conn.Write(replies) // If it fails, so does the next read.
		}()
	}
}

var errNoServer = errors.New("there is no server")

// These make a commands.Host.

func (l *local) Config() *config.Config            { return l.config }
func (*local) Configure([]config.Pair, bool) error { return errNoServer }
func (*local) Loading() bool                       { return false }
func (*local) WriteError() error                   { return errNoServer }
func (*local) Save() error                         { return errNoServer }
func (*local) BackgroundSave() bool                { return false }
func (*local) LastSave() time.Time                 { return time.Time{} }
func (*local) Shutdown(bool) error                 { return errNoServer }
func (*local) Info(string, func(_, _ string))      {}

// A localConn is a commands.Conn with no limits, to which nothing is pushed.
type localConn struct{}

func (localConn) Addrs() (remote, local string) { return "", "" }
func (localConn) Buffered() (in, out int64)     { return 0, 0 }
func (localConn) Afford(int) bool               { return true }
func (localConn) Push([]byte)                   {}
func (localConn) Flush()                        {}
func (localConn) Kill()                         {}
