// Package peer is the protocol between the members of a group. It shares the
// clients' port: a member's connection begins with a byte that no command does.
//
//	dialer   | Magic | nonce 32 |
//	acceptor | nonce 32 |
//	dialer   | length 4 | Hello as JSON | proof 32 |
//	acceptor | length 4 | Reply as JSON | proof 32 |
//
// A proof is an HMAC, keyed by the group's secret, of the sender's part, both
// nonces and the text. Under TLS it also covers the session's keys, so the
// secret vouches for the encrypted channel and no certificate need be trusted.
// The dialer proves itself first, so a stranger who connects learns nothing.
package peer

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"winnow/internal/raftlog"
)

// Magic begins a member's connection. Its line break makes a server that is no member answer at once.
const Magic = "\x00WINNOW\n"

// Format is the latest format of entries and snapshots that this release reads.
// A release with a later one must not write it until every member reports it.
const Format = 2

const (
	handshakeTimeout = 3 * time.Second
	nonceSize        = 32
	maxTextSize      = 64 << 10
)

// A Purpose says what follows the handshake.
type Purpose string

// The purposes of a connection.
const (
	Probe    Purpose = "probe"    // nothing
	Control  Purpose = "control"  // Raft's small messages, which must not wait behind entries
	Entries  Purpose = "entries"  // Raft's messages with entries
	Snapshot Purpose = "snapshot" // one message, and the file that it stands for
	Client   Purpose = "client"   // a client's commands, forwarded
)

// A Card is how a process describes itself.
type Card struct {
	Format  int
	Address string
	Name    string   // its setting group-name
	List    []string // its setting group-members, sorted

	Group raftlog.GroupID // that it is or was in; zero if none
	// ID is 0 unless it is a member whose files can be trusted.
	ID uint64
	// NextID is the ID under which it would join. It is new, and is forgotten when the process ends.
	NextID uint64

	LoneKeys    int64 // that it holds from its time as a lone server
	Damaged     bool
	KnowsLeader bool

	// The rest describes its log. LogEpoch is earlier than Group's while a process
	// that has joined a new founding still holds only the data of the one before.
	LogEpoch            uint64
	LastTerm, LastIndex uint64
	Roster              raftlog.Roster // as far as it knows to be committed
	Commit              uint64
}

// A Hello opens a connection.
type Hello struct {
	Purpose Purpose
	From    Card
	To      uint64 // the ID that the dialer expects; 0 for a probe
}

// A Reply answers a Hello. After a refusal the connection is closed.
type Reply struct {
	From    Card
	Refusal string
}

// ErrSecret says that the other side did not prove that it has the group's secret.
var ErrSecret = errors.New("its group-secret differs")

// A handshake is one side's view of a connection that is being opened.
type handshake struct {
	conn    net.Conn
	secret  string
	context []byte // the dialer's nonce, the acceptor's, and what TLS exports
}

func newNonce() []byte {
	nonce := make([]byte, nonceSize)
	_, _ = rand.Read(nonce) // never fails
	return nonce
}

func newHandshake(conn net.Conn, secret string, dialerNonce, acceptorNonce []byte) (*handshake, error) {
	h := &handshake{conn: conn, secret: secret, context: slices.Concat(dialerNonce, acceptorNonce)}
	secure, ok := conn.(*tls.Conn)
	if !ok {
		return h, nil
	}
	state := secure.ConnectionState()
	keys, err := state.ExportKeyingMaterial("EXPERIMENTAL winnow group", nil, nonceSize)
	h.context = append(h.context, keys...)
	return h, err
}

const (
	dialerPart   = "dialer"
	acceptorPart = "acceptor"
)

func (h *handshake) proof(part string, text []byte) []byte {
	mac := hmac.New(sha256.New, []byte(h.secret))
	mac.Write(slices.Concat([]byte(part), h.context, text))
	return mac.Sum(nil)
}

func send[T any](h *handshake, part string, message T) error {
	text, err := json.Marshal(message)
	if err != nil {
		return err
	}
	_, err = h.conn.Write(slices.Concat(binary.LittleEndian.AppendUint32(nil, uint32(len(text))), text, h.proof(part, text)))
	return err
}

func receive[T any](h *handshake, part string) (message T, _ error) {
	var length [4]byte
	if _, err := io.ReadFull(h.conn, length[:]); err != nil {
		return message, err
	}
	size := binary.LittleEndian.Uint32(length[:])
	if size > maxTextSize {
		return message, ErrStranger
	}
	body := make([]byte, size+sha256.Size)
	if _, err := io.ReadFull(h.conn, body); err != nil {
		return message, err
	}
	if !hmac.Equal(body[size:], h.proof(part, body[:size])) {
		return message, ErrSecret
	}
	return message, json.Unmarshal(body[:size], &message)
}

// ErrStranger says that the other side does not speak this protocol.
var ErrStranger = errors.New("it does not speak as a member of a group does: has it the setting group-members?")

// Open runs the dialer's side of the handshake between members.
func Open(conn net.Conn, secret string, hello Hello) (Reply, error) {
	return Greet[Hello, Reply](conn, Magic, secret, hello)
}

// Greet is Open for any protocol that begins with this handshake, and has a magic and messages of its own.
func Greet[H, R any](conn net.Conn, magic, secret string, hello H) (reply R, _ error) {
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	defer conn.SetDeadline(time.Time{}) //nolint:errcheck // a connection that has failed says so at its next use
	nonce := newNonce()
	if _, err := conn.Write(append([]byte(magic), nonce...)); err != nil {
		return reply, err
	}
	theirs := make([]byte, nonceSize)
	if _, err := io.ReadFull(conn, theirs); err != nil {
		return reply, err
	}
	if isErrorReply(theirs) {
		return reply, ErrStranger
	}
	h, err := newHandshake(conn, secret, nonce, theirs)
	if err == nil {
		err = send(h, dialerPart, hello)
	}
	if err != nil {
		return reply, err
	}
	return receive[R](h, acceptorPart)
}

// isErrorReply recognizes a Redis server's answer to Magic, which no nonce is likely to resemble.
func isErrorReply(b []byte) bool {
	return b[0] == '-' && !slices.ContainsFunc(b[:8], func(c byte) bool { return c < ' ' || c > '~' })
}

// Accept runs the acceptor's side of the handshake, on a connection whose first
// byte has been read. answer is called only for a dialer that has the secret.
func Accept(conn net.Conn, secret string, answer func(Hello) Reply) (Hello, Reply, error) {
	return Welcome(conn, Magic, secret, answer)
}

// Welcome is to Accept as Greet is to Open.
func Welcome[H, R any](conn net.Conn, magic, secret string, answer func(H) R) (hello H, reply R, _ error) {
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	defer conn.SetDeadline(time.Time{}) //nolint:errcheck // as in Greet
	opening := make([]byte, len(magic)-1+nonceSize)
	if _, err := io.ReadFull(conn, opening); err != nil {
		return hello, reply, err
	}
	if string(opening[:len(magic)-1]) != magic[1:] {
		return hello, reply, ErrStranger
	}
	nonce := newNonce()
	if _, err := conn.Write(nonce); err != nil {
		return hello, reply, err
	}
	h, err := newHandshake(conn, secret, opening[len(magic)-1:], nonce)
	if err != nil {
		return hello, reply, err
	}
	hello, err = receive[H](h, dialerPart)
	if errors.Is(err, ErrSecret) {
		// An empty text with a proof of zeros lets the dialer name the cause, and tells nothing of the secret.
		_, _ = conn.Write(make([]byte, 4+sha256.Size))
	}
	if err != nil {
		return hello, reply, fmt.Errorf("handshake: %w", err)
	}
	reply = answer(hello)
	return hello, reply, send(h, acceptorPart, reply)
}
