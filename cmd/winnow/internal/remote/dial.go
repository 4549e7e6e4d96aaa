package remote

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/tidwall/redcon"

	"winnow/internal/oneline"
)

// Dial returns a bare RESP2 connection, logged in and on the right database,
// for a caller that cannot afford a client's work for each item.
func (s Server) Dial(ctx context.Context) (net.Conn, error) {
	l, err := s.link(ctx)
	if err != nil {
		return nil, err
	}
	return l.Conn, l.SetDeadline(time.Time{})
}

// A link is a connection whose replies are read a line at a time.
type link struct {
	net.Conn
	replies *bufio.Reader
	used    time.Time // Idle time counts from here: the last send, moved on by the time spent waiting for replies.
}

func (s Server) link(ctx context.Context) (*link, error) {
	o := s.options
	o.DialTimeout = cmp.Or(o.DialTimeout, 5*time.Second)
	conn, err := redis.NewDialer(&o)(ctx, o.Network, o.Addr)
	if err != nil {
		return nil, err
	}
	l := &link{Conn: conn, replies: bufio.NewReaderSize(conn, 32<<10)}
	for _, command := range s.loginCommands() {
		if err := l.call(command...); err != nil {
			_ = conn.Close()
			return nil, err
		}
	}
	return l, nil
}

func (s Server) loginCommands() (commands [][]string) {
	switch o := &s.options; {
	case o.Username != "":
		commands = append(commands, []string{"AUTH", o.Username, o.Password})
	case o.Password != "":
		commands = append(commands, []string{"AUTH", o.Password})
	}
	if s.options.DB != 0 {
		commands = append(commands, []string{"SELECT", strconv.Itoa(s.options.DB)})
	}
	return commands
}

func (l *link) call(args ...string) error {
	if err := l.send(AppendCommand(nil, args...)); err != nil {
		return err
	}
	_, err := l.reply()
	return err
}

func (l *link) send(command []byte) error {
	l.used = time.Now()
	if err := l.SetWriteDeadline(l.used.Add(replyTimeout)); err != nil {
		return err
	}
	_, err := l.Write(command)
	return err
}

// reply returns the first line of a reply, or the error that it is.
func (l *link) reply() ([]byte, error) {
	start := time.Now()
	if err := l.SetReadDeadline(start.Add(replyTimeout)); err != nil {
		return nil, err
	}
	line, err := l.line()
	l.used = l.used.Add(time.Since(start))
	if err == nil && line[0] == '-' {
		return nil, errors.New(string(line[1:]))
	}
	return line, err
}

// line returns a line that is not empty, without its end.
func (l *link) line() ([]byte, error) {
	line, err := l.replies.ReadSlice('\n')
	if err != nil {
		return nil, err
	}
	if len(line) < 3 {
		return nil, unexpected(line)
	}
	return line[:len(line)-2], nil
}

func unexpected(reply []byte) error {
	return fmt.Errorf("unexpected reply %s", oneline.Quote(string(reply), 80))
}

// closedWhileIdle reports whether the server closed the link while it was idle. Finding
// that out from a write would leave it unknown whether the write was applied.
func (l *link) closedWhileIdle() bool {
	return time.Since(l.used) > 2*time.Millisecond && l.call("PING") != nil
}

// AppendCommand appends a command as a client sends it.
func AppendCommand(dst []byte, args ...string) []byte { return appendCommand(dst, args, nil) }

func appendCommand(dst []byte, args []string, items [][]byte) []byte {
	dst = redcon.AppendArray(dst, len(args)+len(items))
	for _, arg := range args {
		dst = redcon.AppendBulkString(dst, arg)
	}
	for _, item := range items {
		dst = redcon.AppendBulk(dst, item)
	}
	return dst
}
