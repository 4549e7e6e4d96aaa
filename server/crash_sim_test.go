package server

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/tidwall/redcon"

	"winnow/internal/config"
	"winnow/internal/value"
	"winnow/internal/vfs"
	"winnow/internal/vfs/vfstest"
	"winnow/internal/wire"
	"winnow/store"
)

// A simServer is a server on a simulated disk. It has pipes in place of sockets, so it
// can run in a synctest bubble, where the keeper's timers cost no real time.
type simServer struct {
	*Server
	clock   atomic.Int64 // what keys are timed by
	peeking atomic.Bool  // the clock stands at 1, so that expired keys show
}

const simEpoch = 1_700_000_000_000

// newSimServer loads the disk. It starts no sweeper, so keys change only when the test says.
func newSimServer(disk *vfstest.Disk, settings map[string]string) (*simServer, error) {
	cfg, err := config.Parse(settings)
	if err != nil {
		return nil, err
	}
	r := new(simServer)
	r.clock.Store(simEpoch)
	r.Server = newServer(cfg, nil, environment{now: r.readClock, noLoops: true, openDir: func(string) (vfs.Dir, error) { return disk, nil }})
	if err := r.openData(); err != nil {
		return nil, err
	}
	if err := r.load(); err != nil {
		_ = r.stop(false)
		return nil, err
	}
	r.keeper.Start()
	return r, nil
}

func (r *simServer) readClock() int64 {
	if r.peeking.Load() {
		return 1
	}
	return r.clock.Load()
}

// contents lists each key with its deadline and a hash of its every bit.
func (r *simServer) contents() string {
	r.peeking.Store(true)
	defer r.peeking.Store(false)
	var lines []string
	tx, stats := r.store.NewTx(0), r.store.Stats()
	for db, keys := range stats.Keys {
		if keys > 0 {
			tx.Scan(db, 0, int(keys)+1, func(e *store.Entry) {
				lines = append(lines, fmt.Sprintf("%d %s type=%d deadline=%d %x\n", db, e.Key(), e.Value().Type().ID, e.Deadline(), hashValue(e.Value())))
			})
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

func hashValue(v value.Value) uint64 {
	b := v.AppendHeader(nil)
	for _, t := range value.Tables(v) {
		b = wire.AppendWord(wire.AppendWord(b, t.Tally), xxhash.Sum64(t.Bytes()))
	}
	return xxhash.Sum64(b)
}

// send runs commands on a new connection, and returns the last reply. ok is false if the server hung up first.
func (r *simServer) send(t *testing.T, commands ...[]string) (last redcon.RESP, ok bool) {
	client, served := net.Pipe()
	defer client.Close()
	if !r.clients.reserve(100) {
		t.Error("too many connections")
	}
	r.serveStream(served, origin{})
	var request []byte
	for _, args := range commands {
		request = redcon.AppendArray(request, len(args))
		for _, arg := range args {
			request = redcon.AppendBulkString(request, arg)
		}
	}
	if _, err := client.Write(request); err != nil {
		return last, false
	}
	return readLastReply(client, len(commands))
}

func readLastReply(client net.Conn, replies int) (last redcon.RESP, ok bool) {
	var in []byte
	for buf := make([]byte, 2048); replies > 0; {
		size, reply := redcon.ReadNextRESP(in)
		if size > 0 {
			last, in, replies = reply, in[size:], replies-1
			continue
		}
		n, err := client.Read(buf)
		if err != nil {
			return redcon.RESP{}, false
		}
		in = append(in, buf[:n]...)
	}
	return last, true
}
