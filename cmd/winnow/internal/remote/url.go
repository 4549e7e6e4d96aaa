package remote

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/spf13/pflag"

	"winnow/internal/config"
)

// Variable names the server when no URL is given.
const Variable = "WINNOW_URL"

// errURL quotes nothing: in a URL that does not parse, any part may be the password.
var errURL = errors.New("not a URL like redis://:password@host:port/database or rediss://host:port; " +
	"in a password, write / ? # @ % as %2F %3F %23 %40 %25")

// Find returns the server that rawURL names; if it is empty, the one that
// WINNOW_URL names; or else the one that winnow would start here.
func Find(rawURL string) (Server, error) {
	source := "--url"
	if rawURL == "" {
		source = Variable
		rawURL = os.Getenv(Variable)
	}
	if rawURL == "" {
		s, err := localServer()
		if err != nil {
			return s, fmt.Errorf("cannot tell where the local server is, so give --url: %w", err)
		}
		return s, nil
	}
	s, err := Parse(rawURL)
	if err != nil {
		return s, fmt.Errorf("%s: %w", source, err)
	}
	return s, nil
}

// FindAll is Find for a flag that can be repeated.
func FindAll(rawURLs []string) (servers []Server, err error) {
	if len(rawURLs) == 0 {
		rawURLs = []string{""}
	}
	servers = make([]Server, len(rawURLs))
	for i := 0; i < len(servers) && err == nil; i++ {
		servers[i], err = Find(rawURLs[i])
	}
	return servers, err
}

// Parse reads a URL. A bare host:port stands for redis://host:port.
func Parse(rawURL string) (Server, error) {
	u, err := parseURL(strings.TrimSpace(rawURL))
	if err != nil {
		return Server{}, err
	}
	query := u.Query()
	files := tlsFiles{removeParameter(query, "cacert"), removeParameter(query, "cert"), removeParameter(query, "key")}
	u.RawQuery = query.Encode()
	options, err := redis.ParseURL(u.String())
	if err != nil {
		return Server{}, errors.New(strings.TrimPrefix(err.Error(), "redis: "))
	}
	if options.Username != "" && options.Password == "" {
		// go-redis logs in only if it has a password, and a nopass user takes any.
		options.Password = "nopass"
	}
	namedDB := query.Get("db") != "" || u.Scheme != "unix" && strings.Trim(u.Path, "/") != ""
	return Server{options: *options, namedDB: namedDB, routes: new(routes)}, files.load(options.TLSConfig)
}

func parseURL(rawURL string) (*url.URL, error) {
	if !strings.Contains(rawURL, "://") {
		rawURL = "redis://" + rawURL
	}
	u, err := url.Parse(rawURL)
	if err != nil || u.Opaque != "" || u.Fragment != "" {
		return nil, errURL
	}
	if _, err := url.ParseQuery(u.RawQuery); err != nil {
		return nil, errURL
	}
	switch u.Scheme {
	case "redis", "rediss":
		// An @ after the host means that a / or ? in the password ended it early.
		if u.Host != "" && !strings.Contains(u.Path+u.RawQuery, "@") {
			return userAsPassword(u), nil
		}
	case "unix":
		if u.Host == "" {
			return userAsPassword(u), nil
		}
	}
	return nil, errURL
}

// userAsPassword takes the secret in redis://secret@host for the password, as redis-cli
// does. go-redis would take it for a user's name, and send no password.
func userAsPassword(u *url.URL) *url.URL {
	if _, has := u.User.Password(); u.User != nil && !has {
		u.User = url.UserPassword("", u.User.Username())
	}
	return u
}

func removeParameter(query url.Values, name string) string {
	defer query.Del(name)
	return query.Get(name)
}

type tlsFiles struct{ authority, cert, key string }

func (f tlsFiles) load(into *tls.Config) error {
	switch {
	case f == tlsFiles{}:
		return nil
	case into == nil:
		return errors.New("cacert, cert and key need a rediss:// URL")
	case (f.cert == "") != (f.key == ""):
		return errors.New("a client certificate needs both cert and key")
	}
	if f.cert != "" {
		pair, err := tls.LoadX509KeyPair(f.cert, f.key)
		if err != nil {
			return fmt.Errorf("cert and key: %w", err)
		}
		into.Certificates = []tls.Certificate{pair}
	}
	return f.loadAuthority(into)
}

func (f tlsFiles) loadAuthority(into *tls.Config) error {
	if f.authority == "" {
		return nil
	}
	pem, err := os.ReadFile(f.authority)
	if err != nil {
		return fmt.Errorf("cacert: %w", err)
	}
	into.RootCAs = x509.NewCertPool()
	if !into.RootCAs.AppendCertsFromPEM(pem) {
		return fmt.Errorf("cacert: %s holds no PEM certificate", f.authority)
	}
	return nil
}

// localServer returns the server that winnow would start here, from the same variables and file.
func localServer() (Server, error) {
	settings, err := config.Gather(new(pflag.FlagSet))
	if err != nil {
		return Server{}, err
	}
	c, err := config.Parse(settings)
	if err != nil {
		return Server{}, err
	}
	s := Server{options: redis.Options{Password: c.Password}, fromSettings: true, routes: new(routes)}
	switch {
	case c.Port != 0:
		s.options.Network = "tcp"
		s.options.Addr = net.JoinHostPort(c.LocalHost(), strconv.Itoa(c.Port))
	case c.UnixSocket != "":
		s.options.Network = "unix"
		s.options.Addr = c.UnixSocket
	default:
		return s, errors.New("it has no plain port and no Unix socket")
	}
	return s, nil
}
