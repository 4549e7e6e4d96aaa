package bench

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"time"

	"winnow/cmd/winnow/internal/remote"
)

// replyTimeout is how long a server may take over what it was last sent.
const replyTimeout = 2 * time.Minute

// A conn counts reply lines without parsing them. That is enough, since every
// reply that it expects is a status, a number or an array of numbers.
type conn struct {
	net.Conn
	request *request // what a round sends on it
	buf     []byte
	sent    time.Time
	renewed time.Time // when the deadline was last moved

	queued      []byte
	queuedLines int // reply lines that queued will bring
}

func dial(ctx context.Context, server remote.Server) (*conn, error) {
	c, err := server.Dial(ctx)
	if err != nil {
		return nil, err
	}
	return &conn{Conn: c, buf: make([]byte, 16<<10)}, nil
}

func (c *conn) send(request []byte) error {
	c.sent = time.Now()
	if c.sent.Sub(c.renewed) > time.Second {
		c.renewed = c.sent
		if err := c.SetDeadline(c.sent.Add(replyTimeout)); err != nil {
			return err
		}
	}
	_, err := c.Write(request)
	return err
}

// await reads that many reply lines. An error reply, or a -1, is a failure.
func (c *conn) await(lines int) error {
	for lines > 0 {
		n, err := c.Read(c.buf)
		if err != nil {
			return err
		}
		if _, refusal, found := bytes.Cut(c.buf[:n], []byte{'-'}); found {
			refusal, _, _ = bytes.Cut(refusal, []byte{'\r'})
			return fmt.Errorf("the server answered -%.200s", refusal)
		}
		lines -= bytes.Count(c.buf[:n], []byte{'\n'})
	}
	return nil
}

// queue pipelines a command whose reply has that many lines.
func (c *conn) queue(lines int, args ...string) error {
	c.queued = remote.AppendCommand(c.queued, args...)
	c.queuedLines += lines
	if len(c.queued) < 32<<10 {
		return nil
	}
	return c.flush()
}

func (c *conn) flush() error {
	request, lines := c.queued, c.queuedLines
	c.queued = request[:0]
	c.queuedLines = 0
	if err := c.send(request); err != nil {
		return err
	}
	return c.await(lines)
}

// finish waits until the server has run all that was sent, and closes. A
// command still on its way could otherwise make a key again after its removal.
func (c *conn) finish() {
	defer c.Close()
	const mark = "winnow-bench-end"
	if c.SetDeadline(time.Now().Add(5*time.Second)) != nil {
		return
	}
	_, err := c.Write(remote.AppendCommand(nil, "ECHO", mark))
	var seen []byte // This is the latest read, and enough of the one before to find a mark that spans both.
	for err == nil && !bytes.Contains(seen, []byte(mark)) {
		var n int
		n, err = c.Read(c.buf)
		seen = append(seen[max(len(seen)-len(mark), 0):], c.buf[:n]...)
	}
}
