package integration

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

// A rawConn speaks RESP with no client library in between. It gives replies in
// the notation of testdata/transcripts/README.md, such as [ :1 "text" +"OK" ].
// Try and TryRead return errors and suit any goroutine; the rest end the test.
type rawConn struct {
	net.Conn
	t  testing.TB
	in *bufio.Reader
}

func newRawConn(t testing.TB, nc net.Conn) *rawConn {
	return &rawConn{Conn: nc, t: t, in: bufio.NewReader(nc)}
}

func dialRaw(t testing.TB, network, addr string) *rawConn {
	t.Helper()
	nc, err := net.Dial(network, addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = nc.Close() })
	return newRawConn(t, nc)
}

// encodeCommand returns a command's bytes on the wire.
func encodeCommand(args ...string) string {
	request := fmt.Appendf(nil, "*%d\r\n", len(args))
	for _, arg := range args {
		request = fmt.Appendf(request, "$%d\r\n%s\r\n", len(arg), arg)
	}
	return string(request)
}

func (c *rawConn) write(text string) error {
	_ = c.SetWriteDeadline(time.Now().Add(patience)) // if it fails, so does the write
	_, err := io.WriteString(c.Conn, text)
	return err
}

// TryRead returns the next reply.
func (c *rawConn) TryRead() (string, error) {
	_ = c.SetReadDeadline(time.Now().Add(patience)) // if it fails, so does the read
	tokens, err := readReplyTokens(c.in, nil)
	return strings.Join(tokens, " "), err
}

// Try sends a command and returns the next reply.
func (c *rawConn) Try(args ...string) (string, error) {
	if err := c.write(encodeCommand(args...)); err != nil {
		return "", err
	}
	return c.TryRead()
}

// Send writes bytes as they are.
func (c *rawConn) Send(text string) {
	c.t.Helper()
	if err := c.write(text); err != nil {
		c.t.Fatal(err)
	}
}

// Reply returns the next reply.
func (c *rawConn) Reply() string {
	c.t.Helper()
	reply, err := c.TryRead()
	if err != nil {
		c.t.Fatalf("reading a reply: %v", err)
	}
	return reply
}

// Do sends a command and returns the next reply.
func (c *rawConn) Do(args ...string) string {
	c.t.Helper()
	reply, err := c.Try(args...)
	if err != nil {
		c.t.Fatalf("%.40q: %v", args, err)
	}
	return reply
}

// Expect sends a command and requires a reply that fits want, which may hold wildcards.
func (c *rawConn) Expect(want string, args ...string) {
	c.t.Helper()
	if got := c.Do(args...); !replyMatches(want, got) {
		c.t.Fatalf("%.40q\nwanted %s\ngot    %.2000s", args, want, got)
	}
}

// ExpectClosed requires that the server hangs up with nothing more to say.
func (c *rawConn) ExpectClosed() {
	c.t.Helper()
	if got, err := c.TryRead(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("the connection is still open: reply %.200s, error %v", got, err)
	}
}

var (
	replyToken   = regexp.MustCompile(`(?:"(?:[^"\\]|\\.)*"|\S)+`)
	replyOpeners = map[string]string{"*": "[", "~": "~[", ">": ">[", "%": "{"}
	replyNesting = map[string]int{"[": 1, "~[": 1, ">[": 1, "{": 1, "]": -1, "}": -1}
)

// readReplyTokens appends the next RESP value to tokens: one for each scalar and each bracket.
func readReplyTokens(in *bufio.Reader, tokens []string) ([]string, error) {
	line, err := in.ReadString('\n')
	if err != nil {
		return nil, err
	}
	head, ok := strings.CutSuffix(line, "\r\n")
	if !ok || head == "" {
		return nil, fmt.Errorf("malformed reply %q", line)
	}
	kind, text := head[:1], head[1:]
	n, err := strconv.ParseUint(text, 10, 30)
	switch {
	case kind == "+" || kind == "-":
		return append(tokens, kind+strconv.Quote(text)), nil
	case strings.ContainsAny(kind, ":,#_") || head == "$-1" || head == "*-1":
		return append(tokens, head), nil
	case err == nil && (kind == "$" || kind == "="):
		body, err := readReplyBody(in, n)
		return append(tokens, strings.TrimPrefix(kind, "$")+strconv.Quote(body)), err
	case err == nil && kind == "%":
		return readReplyItems(in, append(tokens, "{"), 2*n, "}")
	case err == nil && replyOpeners[kind] != "":
		return readReplyItems(in, append(tokens, replyOpeners[kind]), n, "]")
	}
	return nil, fmt.Errorf("malformed reply %q", line)
}

func readReplyBody(in *bufio.Reader, n uint64) (string, error) {
	body := make([]byte, n+2)
	if _, err := io.ReadFull(in, body); err != nil {
		return "", err
	}
	if string(body[n:]) != "\r\n" {
		return "", fmt.Errorf("a string of %d bytes ends in %q", n, body[n:])
	}
	return string(body[:n]), nil
}

func readReplyItems(in *bufio.Reader, tokens []string, n uint64, closer string) (_ []string, err error) {
	for range n {
		if tokens, err = readReplyTokens(in, tokens); err != nil {
			return nil, err
		}
	}
	return append(tokens, closer), nil
}

// replyMatches reports whether a reply fits a pattern, which may hold wildcards.
func replyMatches(pattern, reply string) bool {
	got := replyToken.FindAllString(reply, -1)
	for _, want := range replyToken.FindAllString(pattern, -1) {
		if len(got) == 0 || !replyTokenMatches(want, got[0]) {
			return false
		}
		n := 1
		for depth := replyNesting[got[0]]; want == "*" && depth > 0; n++ {
			depth += replyNesting[got[n]]
		}
		got = got[n:]
	}
	return len(got) == 0
}

func replyTokenMatches(want, got string) bool {
	var low, high, n int64
	if _, err := fmt.Sscanf(want+" "+got, ":%d..%d :%d", &low, &high, &n); err == nil {
		return low <= n && n <= high
	}
	switch {
	case want == "*":
		return replyNesting[got] >= 0
	case want == ":*":
		return got[0] == ':'
	case strings.HasSuffix(want, `"*`):
		return strings.HasPrefix(got, strings.TrimSuffix(want, `"*`))
	}
	return want == got
}
