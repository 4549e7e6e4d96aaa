// Package monitor shows the commands that run to the clients that have sent MONITOR.
//
// A runner asks Watched before each command, which is all that it pays while nobody
// watches. Show only queues a line, and may be called under the store's locks, so the
// lines of one key are in the order in which its commands ran. The runner calls Flush at
// the end of its run, with no lock held.
//
// The list of watchers is replaced whole under mu, and read with no lock. So a client
// may get a line that was being shown as it stopped watching.
package monitor

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// maxArgumentBytes is how much of a command's arguments a line shows. Escapes can make that four times as long.
const maxArgumentBytes = 256 << 10

// A Conn carries a watcher's lines. None of its methods waits.
type Conn interface {
	// Buffered returns the bytes of requests, and of unread replies, that it holds.
	Buffered() (in, out int64)
	Push(message []byte)
	Flush()
	Kill()
}

type watcher struct {
	id   uint64
	conn Conn
}

// A Feed is the clients that watch. Its zero value has none.
type Feed struct {
	mu       sync.Mutex
	watchers atomic.Pointer[[]watcher] // nil if there are none
}

// Watched reports whether any client watches.
func (f *Feed) Watched() bool { return f.watchers.Load() != nil }

func (f *Feed) list() []watcher {
	if list := f.watchers.Load(); list != nil {
		return *list
	}
	return nil
}

// Has reports whether a client watches.
func (f *Feed) Has(id uint64) bool {
	return slices.ContainsFunc(f.list(), func(w watcher) bool { return w.id == id })
}

// Add takes a client that does not watch yet.
func (f *Feed) Add(id uint64, conn Conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	list := append(slices.Clone(f.list()), watcher{id, conn})
	f.watchers.Store(&list)
}

// Remove reports whether the client was watching.
func (f *Feed) Remove(id uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	old := f.list()
	list := slices.DeleteFunc(slices.Clone(old), func(w watcher) bool { return w.id == id })
	if len(list) == 0 {
		f.watchers.Store(nil)
	} else {
		f.watchers.Store(&list)
	}
	return len(list) < len(old)
}

// Show queues a line for every watcher. They share limit bytes evenly for the lines that they have yet to
// read. One that is past its share is closed, so that it never costs another client its memory. Show returns how many were.
func (f *Feed) Show(line []byte, limit int) (closed int) {
	list := f.list()
	for _, w := range list {
		_, unread := w.conn.Buffered()
		if int(unread)+len(line) <= limit/len(list) {
			w.conn.Push(line)
		} else if f.Remove(w.id) {
			w.conn.Kill()
			closed++
		}
	}
	return closed
}

// Flush starts to send the lines that are queued.
func (f *Feed) Flush() {
	for _, w := range f.list() {
		w.conn.Flush()
	}
}

// Line returns a command as Redis shows it: +1798174461.768038 [0 127.0.0.1:35024] "BF.ADD" "seen" "\xff".
func Line(at time.Time, db int, client string, args [][]byte) []byte {
	line := fmt.Appendf(nil, "+%d.%06d [%d %s]", at.Unix(), at.Nanosecond()/1000, db, client)
	room := maxArgumentBytes
	for i, arg := range args {
		if room <= 0 {
			line = fmt.Appendf(line, ` "... (%d more arguments)"`, len(args)-i)
			break
		}
		shown := arg[:min(len(arg), room)]
		room -= len(shown) + 1 // so that empty arguments count too
		line = appendEscaped(append(line, ` "`...), shown)
		if len(shown) < len(arg) {
			line = fmt.Appendf(line, "... (%d more bytes)", len(arg)-len(shown))
		}
		line = append(line, '"')
	}
	return append(line, "\r\n"...)
}

var escapes = [256]byte{'\\': '\\', '"': '"', '\n': 'n', '\r': 'r', '\t': 't', '\a': 'a', '\b': 'b'}

func appendEscaped(dst, text []byte) []byte {
	for _, c := range text {
		switch {
		case escapes[c] != 0:
			dst = append(dst, '\\', escapes[c])
		case c < ' ' || c > '~':
			dst = strconv.AppendUint(append(dst, `\x`...), uint64(c>>4), 16)
			dst = strconv.AppendUint(dst, uint64(c&15), 16)
		default:
			dst = append(dst, c)
		}
	}
	return dst
}
