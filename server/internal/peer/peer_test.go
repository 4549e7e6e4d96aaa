package peer

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"

	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"winnow/internal/replication"
)

// accept plays a server with the secret "right" on one end of a pipe, and tells whether it trusted the dialer.
func accept() (dialer net.Conn, trusted <-chan bool) {
	dialer, acceptor := net.Pipe()
	result := make(chan bool, 1)
	go func() {
		defer acceptor.Close()
		answered := false
		_, _ = acceptor.Read(make([]byte, 1))
		_, _, _ = Accept(acceptor, "right", func(h Hello) Reply {
			answered = true
			return Reply{From: Card{ID: h.To}}
		})
		result <- answered
	}()
	return dialer, result
}

func TestBothSidesNeedTheSecret(t *testing.T) {
	conn, trusted := accept()
	if reply, err := Open(conn, "right", Hello{To: 5}); reply.From.ID != 5 || !<-trusted {
		t.Fatalf("%+v, %v", reply, err)
	}
	conn, trusted = accept()
	if reply, err := Open(conn, "wrong", Hello{To: 5}); !errors.Is(err, ErrSecret) || reply.From.ID != 0 || <-trusted {
		t.Fatalf("%+v, %v", reply, err)
	}
}

type recordingConn struct {
	net.Conn
	sent bytes.Buffer
}

func (c *recordingConn) Write(b []byte) (int, error) {
	c.sent.Write(b)
	return c.Conn.Write(b)
}

// sendRaw gives an acceptor these bytes, and reports whether it trusted them.
func sendRaw(b []byte) bool {
	conn, trusted := accept()
	go func() { _, _ = io.Copy(io.Discard, conn) }()
	_, _ = conn.Write(b)
	_ = conn.Close()
	return <-trusted
}

func recordedHandshake(t testing.TB) []byte {
	conn, _ := accept()
	recorder := &recordingConn{Conn: conn}
	if _, err := Open(recorder, "right", Hello{}); err != nil {
		t.Fatal(err)
	}
	return recorder.sent.Bytes()
}

// FuzzAccept starts from a handshake that succeeded once, which must not do so again.
func FuzzAccept(f *testing.F) {
	f.Add(recordedHandshake(f))
	f.Add([]byte(Magic + "0123456789abcdef0123456789abcdef\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		if sendRaw(input) {
			t.Fatal("a dialer without the secret was trusted")
		}
	})
}

func TestServerThatIsNoMemberIsNamedAsTheCause(t *testing.T) {
	conn, server := net.Pipe()
	go func() {
		_, _ = server.Read(make([]byte, 100))
		_, _ = io.WriteString(server, "-NOAUTH Authentication required.\r\n")
	}()
	defer conn.Close()
	if _, err := Open(conn, "right", Hello{}); !errors.Is(err, ErrStranger) {
		t.Fatal(err)
	}
}

func sampleMessage() *raftpb.Message {
	entry := &raftpb.Entry{Type: raftpb.EntryNormal.Enum(), Term: new(uint64(2)), Index: new(uint64(9)), Data: []byte("data")}
	return &raftpb.Message{Type: raftpb.MsgApp.Enum(), To: new(uint64(1)), Commit: new(uint64(8)), Entries: []*raftpb.Entry{entry, entry}}
}

func sampleStream() []byte {
	var stream bytes.Buffer
	w := NewWriter(&stream)
	w.WriteReport(Report{State: replication.Follower, Applied: 300})
	w.WriteMessage(sampleMessage())
	_ = w.Flush()
	return stream.Bytes()
}

func TestItemsArriveAsTheyWereSent(t *testing.T) {
	r := NewReader(bytes.NewReader(sampleStream()))
	if m, report, err := r.Next(); m != nil || report != (Report{State: replication.Follower, Applied: 300}) {
		t.Fatal(m, report, err)
	}
	if m, _, err := r.Next(); !proto.Equal(m, sampleMessage()) {
		t.Fatal(m, err)
	}
	if !bytes.HasSuffix(sampleStream(), AppendMessage(nil, sampleMessage())) {
		t.Fatal("AppendMessage and WriteMessage differ")
	}
	if _, _, err := r.Next(); !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
}

// FuzzReader requires that a message which can be read is read the same after being sent again.
func FuzzReader(f *testing.F) {
	f.Add(sampleStream())
	f.Fuzz(func(t *testing.T, input []byte) {
		for r := NewReader(bytes.NewReader(input)); ; {
			m, _, err := r.Next()
			if err != nil {
				return
			} else if m == nil {
				continue
			}
			var stream bytes.Buffer
			w := NewWriter(&stream)
			w.WriteMessage(proto.CloneOf(m))
			_ = w.Flush()
			if again, _, err := NewReader(&stream).Next(); !proto.Equal(m, again) {
				t.Fatalf("%v became %v: %v", m, again, err)
			}
		}
	})
}
