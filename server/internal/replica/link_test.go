package replica

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"winnow/internal/config"
)

// A scriptedConn answers with a fixed text, whatever it is sent.
type scriptedConn struct {
	net.Conn
	replies io.Reader
}

func (c scriptedConn) Read(p []byte) (int, error)     { return c.replies.Read(p) }
func (scriptedConn) Write(p []byte) (int, error)      { return len(p), nil }
func (scriptedConn) SetReadDeadline(time.Time) error  { return nil }
func (scriptedConn) SetWriteDeadline(time.Time) error { return nil }

func linkTo(replies string) *link {
	return newLink(scriptedConn{replies: strings.NewReader(replies)}, func() time.Duration { return time.Minute }, new(atomic.Int64))
}

var oldID, newID = strings.Repeat("a", idSize), strings.Repeat("b", idSize)

func TestAnswersToPSYNC(t *testing.T) {
	for reply, want := range map[string]offer{
		"\n\n+FULLRESYNC " + newID + " 77\r\n": {full: true, id: newID, offset: 77},
		"+CONTINUE " + newID + "\r\n":          {id: newID, offset: 5},
		"+CONTINUE\r\n":                        {id: oldID, offset: 5},
		"+FULLRESYNC " + newID + " -1\r\n":     {},
		"+FULLRESYNC short 1\r\n":              {},
		"+OK\r\n":                              {},
		"-NOMASTERLINK\r\n":                    {},
		"HTTP/1.1 400 Bad Request\r\n":         {},
		strings.Repeat("+", 2*readBuffer):      {},
	} {
		got, err := linkTo(reply).askToSync(oldID, 5)
		if got != want || (err != nil) != (want == offer{}) {
			t.Errorf("%.60q gives %+v, error %v", reply, got, err)
		}
	}
	if _, err := linkTo("+CONTINUE "+newID+"\r\n").askToSync("", 0); !errors.Is(err, errNotRedis) {
		t.Errorf("with nothing to continue: %v", err)
	}
}

func TestARefusalNeverRepeatsThePassword(t *testing.T) {
	for _, password := range []string{"hunter2", "hunter2" + strings.Repeat("x", 200)} {
		reply := "-ERR unknown command 'AUTH', with args beginning with: '" + password[:min(len(password), 128)] + "' \r\n"
		err := linkTo(reply).greet(config.Primary{Password: password}, 1)
		if err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the error is %v", err)
		}
	}
}

// The bodies are made of pieces of the mark, and arrive in pieces of every size.
func TestAMarkedSnapshotEndsExactlyAtItsMark(t *testing.T) {
	const mark = "0123456789abcdefghijklmnopqrstuvwxyzABCD"
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		var body string
		for range random.IntN(20) {
			body += mark[:random.IntN(len(mark))]
		}
		var arriving io.Reader = strings.NewReader(body + mark + "stream")
		if random.IntN(2) == 0 {
			arriving = iotest.OneByteReader(arriving)
		}
		in := bufio.NewReaderSize(arriving, len(mark)+random.IntN(100))
		var got bytes.Buffer
		_, err := io.CopyBuffer(struct{ io.Writer }{&got}, &markedReader{in: in, mark: []byte(mark)}, make([]byte, 1+random.IntN(100)))
		rest, _ := io.ReadAll(in)
		if err != nil || got.String() != body || string(rest) != "stream" {
			t.Fatalf("%q was read as %q and %q, error %v", body, got.String(), rest, err)
		}
	}
}

func TestASnapshotThatBreaksOffIsAnError(t *testing.T) {
	for _, replies := range []string{"$100\r\nREDIS", "$EOF:" + oldID + "\r\nREDIS" + oldID[1:]} {
		body, err := linkTo(replies).openSnapshot()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadAll(body); !isBroken(err) {
			t.Errorf("%q ends with %v", replies, err)
		}
	}
}

func FuzzHandshake(f *testing.F) {
	const greeting = "+PONG\r\n+OK\r\n+OK\r\n*2\r\n$13\r\nbf-error-rate\r\n$4\r\n0.01\r\n*0\r\n"
	f.Add(greeting + "+FULLRESYNC " + newID + " 0\r\n$3\r\nabc")
	f.Add(greeting + "+FULLRESYNC " + newID + " 0\r\n$EOF:" + oldID + "\r\nabc" + oldID)
	f.Fuzz(func(t *testing.T, replies string) {
		l := linkTo(replies)
		_ = l.greet(config.Primary{}, 1)
		_, _ = l.askSizes()
		if o, err := l.askToSync(oldID, 0); err == nil && (len(o.id) != idSize || o.offset < 0) {
			t.Fatalf("took the offer %+v", o)
		}
		if body, err := l.openSnapshot(); err == nil {
			if data, _ := io.ReadAll(body); !strings.Contains(replies, string(data)) {
				t.Fatalf("read %q, which was not sent", data)
			}
		}
	})
}

// Stored data holds this layout.
func TestPositionKeepsItsLayout(t *testing.T) {
	p := position{primary: "a:1", setting: "b:2", whole: true, id: "id", offset: 300, db: 3, hasValkeyBloom: true, skippedKeys: 5}
	const note = "\x03a:1\x03b:2\x01\x02id\xd8\x04\x03\x01\x05"
	if got, err := decodePosition([]byte(note)); got != p || err != nil || string(p.encode()) != note {
		t.Errorf("decoded %+v, error %v; encoded %q", got, err, p.encode())
	}
}

func FuzzPosition(f *testing.F) {
	f.Add(position{primary: "a:1", whole: true, id: oldID, offset: 1 << 40, db: 15}.encode())
	f.Fuzz(func(t *testing.T, note []byte) {
		p, err := decodePosition(note)
		if err != nil {
			return
		}
		if again, err := decodePosition(p.encode()); again != p || err != nil {
			t.Fatalf("%+v comes back as %+v, error %v", p, again, err)
		}
	})
}
