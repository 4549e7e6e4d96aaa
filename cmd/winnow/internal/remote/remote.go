// Package remote connects the subcommands to a server: winnow, or any other
// that speaks the Redis protocol.
//
//	redis://[[user]:password@]host[:port][/database]
//	rediss://...[?cacert=FILE][&cert=FILE&key=FILE]
//	unix://[:password@]/path[?db=database]
//
// The server may be any node of a cluster. Clients and filters then follow its slots, through moves and failovers.
//
// No text that it returns holds the password.
package remote

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// replyTimeout is long because reserving a huge filter takes seconds.
const replyTimeout = 2 * time.Minute

func init() { logging.Disable() }

// A Server says where a server is and how to log in.
type Server struct {
	options      redis.Options
	namedDB      bool
	fromSettings bool    // found in the settings, not named by a URL
	routes       *routes // nil if redirects are not followed
}

// String returns the server's address, and its database unless that is 0.
func (s Server) String() string {
	if s.options.DB != 0 {
		return s.options.Addr + "/" + strconv.Itoa(s.options.DB)
	}
	return s.options.Addr
}

// Database returns the server's database, and whether the URL named one.
func (s Server) Database() (db int, named bool) { return s.options.DB, s.namedDB }

// WithDatabase returns the same server with another database.
func (s Server) WithDatabase(db int) Server {
	s.options.DB = db
	s.namedDB = true
	return s
}

// Client returns a RESP2 client, which connects when it is first used. It never
// sends a command twice: a repeated CF.ADD would count twice.
func (s Server) Client() *redis.Client {
	o := s.options
	o.Protocol = 2
	o.MaxRetries = -1 // To go-redis, 0 means its default and -1 none.
	o.DialerRetries = 1
	o.DisableIdentity = true
	o.ContextTimeoutEnabled = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	if o.ReadTimeout == 0 {
		o.ReadTimeout = replyTimeout
	}
	client := redis.NewClient(&o)
	if s.routes != nil {
		client.AddHook(follower{s})
	}
	return client
}

// Connect returns a Client that the server has answered. Its error is already explained.
func (s Server) Connect(ctx context.Context) (*redis.Client, error) {
	const connectTimeout = 10 * time.Second
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	client := s.Client()
	// A user who may only read may not PING, and Redis refuses it while it cannot save, though it serves reads.
	if err := client.Ping(ctx).Err(); err != nil && !redis.HasErrorPrefix(err, "NOPERM") && !redis.HasErrorPrefix(err, "MISCONF") {
		_ = client.Close()
		return nil, s.Explain(err)
	}
	if s.routes != nil {
		s.findCluster(ctx, client)
	}
	return client, nil
}

// findCluster reads the map if there is one, so that other nodes are known should this one fail.
// Every user may say HELLO, while some may not ask for the map.
func (s Server) findCluster(ctx context.Context, client *redis.Client) {
	hello, _ := client.Do(ctx, "HELLO", 2).Slice()
	switch Fields(hello)["mode"] {
	case "standalone":
		return
	case "cluster":
		s.routes.mu.Lock()
		s.routes.cluster = true
		s.routes.mu.Unlock()
	}
	s.readMap(ctx, "")
}

// Fields returns the names and values that alternate in a reply.
func Fields(reply []any) map[string]any {
	fields := map[string]any{}
	for ; len(reply) >= 2; reply = reply[2:] {
		name, _ := reply[0].(string)
		fields[name] = reply[1]
	}
	return fields
}

// Explain wraps an error from the server, or from reaching it, with its address and the likely way out.
func (s Server) Explain(err error) error {
	if err == nil {
		return nil
	}
	if hint := s.hint(err); hint != "" {
		return fmt.Errorf("%s: %w (%s)", s, err, hint)
	}
	return fmt.Errorf("%s: %w", s, err)
}

func (s Server) hint(err error) string {
	var (
		authority x509.UnknownAuthorityError
		network   net.Error
	)
	switch {
	case needsPassword(err):
		return "give it as redis://:PASSWORD@host:port"
	case strings.HasPrefix(err.Error(), "WRONGPASS") && s.options.Username == "":
		return "a user's name needs a colon after it, also without a password: redis://USER:@host:port"
	case errors.As(err, &authority):
		return "name its authority with ?cacert=FILE in the URL"
	case strings.Contains(err.Error(), "certificate required"):
		return "give one with ?cert=FILE&key=FILE in the URL"
	case s.fromSettings && (errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, os.ErrNotExist)):
		return "start winnow, or name a server with --url"
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return "the server closed the connection"
	case errors.As(err, &network) && network.Timeout():
		return "no answer in time"
	}
	return ""
}

func needsPassword(err error) bool { return strings.HasPrefix(err.Error(), "NOAUTH") }

// Ping returns nil if the server is ready for commands. With alive, it is
// enough that the server answers at all: it may be loading, or want a password.
func (s Server) Ping(ctx context.Context, alive bool) (reply string, err error) {
	client := s.Client()
	defer client.Close()
	reply, err = client.Ping(ctx).Result()
	var refusal redis.Error
	if alive && errors.As(err, &refusal) {
		return refusal.Error(), nil
	}
	return reply, s.Explain(err)
}
