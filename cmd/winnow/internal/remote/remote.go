// Package remote connects the subcommands to a server: winnow, or any other
// that speaks the Redis protocol.
//
//	redis://[[user]:password@]host[:port][/database]
//	rediss://...[?cacert=FILE][&cert=FILE&key=FILE]
//	unix://[:password@]/path[?db=database]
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
	fromSettings bool // found in the settings, not named by a URL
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
	return redis.NewClient(&o)
}

// Connect returns a Client that the server has answered. Its error is already explained.
func (s Server) Connect(ctx context.Context) (*redis.Client, error) {
	const connectTimeout = 10 * time.Second
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	client := s.Client()
	if err := client.Ping(ctx).Err(); err != nil {
		_ = client.Close()
		return nil, s.Explain(err)
	}
	return client, nil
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
	case errors.As(err, &authority):
		return "name its authority with ?cacert=FILE in the URL"
	case strings.Contains(err.Error(), "certificate required"):
		return "give one with ?cert=FILE&key=FILE in the URL"
	case s.fromSettings && (errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, os.ErrNotExist)):
		return "start winnow, or name a server with --url"
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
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
