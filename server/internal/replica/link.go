package replica

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"winnow/internal/config"
	"winnow/internal/resp"
)

const (
	// readBuffer bounds a line too.
	readBuffer = 64 << 10
	// idSize is the length of a history's name, and of the mark that ends a snapshot.
	idSize = 40
	// maxSettings and maxSetting bound the answer to CONFIG GET.
	maxSettings = 256
	maxSetting  = 1 << 10
)

var errNotRedis = errors.New("the primary does not answer as Redis does")

// A refusal is an error reply of the primary's.
type refusal struct{ command, text string }

func (r refusal) Error() string {
	text := fmt.Sprintf("the primary answered %s with %.200q", r.command, r.text)
	switch code, _, _ := strings.Cut(r.text, " "); {
	case code == "NOAUTH" || r.command == "AUTH":
		return text + ": check masterauth and masteruser"
	case code == "NOPERM":
		return text + ": the user needs +ping +replconf +psync"
	case strings.HasPrefix(r.text, "ERR unknown command"):
		return text + ": only Redis and Valkey can be followed, and only where they allow replicas. Use winnow migrate"
	}
	return text
}

// A link is one connection to the primary. One goroutine reads it, and any may send.
type link struct {
	conn     net.Conn
	in       *bufio.Reader
	timeout  func() time.Duration
	lastRead *atomic.Int64 // Unix nanoseconds
	sending  sync.Mutex
}

func newLink(conn net.Conn, timeout func() time.Duration, lastRead *atomic.Int64) *link {
	l := &link{conn: conn, timeout: timeout, lastRead: lastRead}
	l.in = bufio.NewReaderSize(readerFunc(l.read), readBuffer)
	return l
}

type readerFunc func(p []byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// read gives up on a primary that is silent for too long. A live one sends something every ten seconds.
func (l *link) read(p []byte) (int, error) {
	timeout := l.timeout()
	_ = l.conn.SetReadDeadline(time.Now().Add(timeout)) // if this fails, so does the read
	n, err := l.conn.Read(p)
	if n > 0 {
		l.lastRead.Store(time.Now().UnixNano())
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = &brokenError{fmt.Errorf("the primary was silent for %s (repl-timeout)", timeout)}
	case errors.Is(err, io.EOF):
		err = &brokenError{errors.New("the primary closed the connection")}
	case err != nil:
		err = &brokenError{err}
	}
	return n, err
}

// A brokenError is a failure of the connection, and so says nothing against what came over it.
type brokenError struct{ error }

func isBroken(err error) bool {
	_, broken := errors.AsType[*brokenError](err)
	return broken
}

func (l *link) write(data []byte) error {
	l.sending.Lock()
	defer l.sending.Unlock()
	_ = l.conn.SetWriteDeadline(time.Now().Add(l.timeout())) // if this fails, so does the write
	if _, err := l.conn.Write(data); err != nil {
		return &brokenError{err}
	}
	return nil
}

func (l *link) send(command ...string) error { return l.write(resp.AppendCommand(nil, command...)) }

// acknowledge tells how far the stream has been applied. It has no reply.
func (l *link) acknowledge(offset int64) error {
	return l.send("REPLCONF", "ACK", strconv.FormatInt(offset, 10))
}

// readLine passes over the empty lines by which a busy primary shows that it is alive.
func (l *link) readLine() (string, error) {
	for {
		line, err := l.in.ReadSlice('\n')
		if errors.Is(err, bufio.ErrBufferFull) {
			return "", errNotRedis
		}
		line = bytes.TrimRight(line, "\r\n")
		if err != nil || len(line) > 0 {
			return string(line), err
		}
	}
}

// readReply returns the rest of a reply's first line, which must start with kind. An error reply becomes a refusal.
func (l *link) readReply(command string, kind byte) (string, error) {
	line, err := l.readLine()
	switch {
	case err != nil:
		return "", err
	case line[0] == '-':
		text, _, _ := strings.Cut(line[1:], ", with args beginning with") // which may be the password
		return "", refusal{command, text}
	case line[0] != kind:
		return "", errNotRedis
	}
	return line[1:], nil
}

// call sends a command, and reads its reply as readReply does.
func (l *link) call(kind byte, command ...string) (string, error) {
	if err := l.send(command...); err != nil {
		return "", err
	}
	return l.readReply(command[0], kind)
}

// greet logs in, and says what kind of replica this is and where it listens.
func (l *link) greet(p config.Primary, port int) error {
	var commands [][]string
	if p.User != "" {
		commands = append(commands, []string{"AUTH", p.User, p.Password})
	} else if p.Password != "" {
		commands = append(commands, []string{"AUTH", p.Password})
	}
	commands = append(commands,
		[]string{"PING"},
		[]string{"REPLCONF", "listening-port", strconv.Itoa(port)},
		[]string{"REPLCONF", "capa", "eof", "capa", "psync2"})
	for _, command := range commands {
		if _, err := l.call('+', command...); err != nil {
			return err
		}
	}
	return nil
}

// askSizes returns the primary's settings for new filters. There are none if it is too old to show them, or refuses to.
func (l *link) askSizes() (settings []config.Pair, _ error) {
	for _, pattern := range []string{"bf-*", "cf-*"} { // Redis 6 takes one at a time
		text, err := l.call('*', "CONFIG", "GET", pattern)
		if _, refused := errors.AsType[refusal](err); refused {
			return nil, nil
		}
		if err != nil {
			return nil, err
		}
		count, err := strconv.Atoi(text)
		if err != nil || count%2 != 0 || count > 2*maxSettings {
			return nil, errNotRedis
		}
		for range count / 2 {
			var p config.Pair
			if p.Name, err = l.readString(); err != nil {
				return nil, err
			}
			if p.Value, err = l.readString(); err != nil {
				return nil, err
			}
			settings = append(settings, p)
		}
	}
	return settings, nil
}

func (l *link) readString() (string, error) {
	text, err := l.readReply("CONFIG", '$')
	if err != nil {
		return "", err
	}
	size, err := strconv.Atoi(text)
	if err != nil || size < 0 || size > maxSetting {
		return "", errNotRedis
	}
	data := make([]byte, size+len("\r\n"))
	_, err = io.ReadFull(l.in, data)
	return string(data[:size]), err
}

// An offer is the primary's answer to PSYNC.
type offer struct {
	full   bool // a snapshot comes before the stream
	id     string
	offset int64
}

// askToSync asks for the stream after an offset in a history, or with an empty id for a snapshot first.
func (l *link) askToSync(id string, offset int64) (offer, error) {
	request := []string{"PSYNC", "?", "-1"}
	if id != "" {
		request = []string{"PSYNC", id, strconv.FormatInt(offset+1, 10)}
	}
	reply, err := l.call('+', request...)
	if err != nil {
		return offer{}, err
	}
	switch words := strings.Fields(reply); {
	case id != "" && reply == "CONTINUE":
		return offer{id: id, offset: offset}, nil
	case id != "" && len(words) == 2 && words[0] == "CONTINUE" && len(words[1]) == idSize:
		return offer{id: words[1], offset: offset}, nil // the history has a new name after a failover
	case len(words) == 3 && words[0] == "FULLRESYNC" && len(words[1]) == idSize:
		if start, err := strconv.ParseInt(words[2], 10, 64); err == nil && start >= 0 {
			return offer{full: true, id: words[1], offset: start}, nil
		}
	}
	return offer{}, errNotRedis
}

// openSnapshot waits for the snapshot to begin. The reader ends with it, and consumes nothing of the stream.
func (l *link) openSnapshot() (io.Reader, error) {
	head, err := l.readReply("PSYNC", '$')
	if err != nil {
		return nil, err
	}
	if mark, ok := strings.CutPrefix(head, "EOF:"); ok && len(mark) == idSize {
		return &markedReader{in: l.in, mark: []byte(mark)}, nil
	}
	size, err := strconv.ParseInt(head, 10, 64)
	if err != nil || size < 0 {
		return nil, errNotRedis
	}
	return io.LimitReader(l.in, size), nil
}

// A markedReader reads up to a mark, for a snapshot whose size the primary does not know beforehand.
type markedReader struct {
	in    *bufio.Reader
	mark  []byte
	ended bool
}

func (r *markedReader) Read(p []byte) (int, error) {
	if r.ended {
		return 0, io.EOF
	}
	if _, err := r.in.Peek(len(r.mark)); err != nil {
		return 0, err
	}
	ahead, _ := r.in.Peek(min(r.in.Buffered(), len(p)+len(r.mark))) // it is all buffered
	before := bytes.Index(ahead, r.mark)
	switch {
	case before == 0:
		r.ended = true
		_, _ = r.in.Discard(len(r.mark))
		return 0, io.EOF
	case before < 0:
		before = len(ahead) - len(r.mark) + 1 // the rest may be the start of the mark
	}
	return r.in.Discard(copy(p, ahead[:before]))
}
