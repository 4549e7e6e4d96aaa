package rediscli

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// options are those of Redis's redis-cli that say where to connect and how to print.
type options struct {
	host, port, socket string
	user, password     string
	hasPassword        bool
	database           int
	timeout            time.Duration // for connecting; 0 means none
	followRedirects    bool

	tls, insecure        bool
	authority, cert, key string
	serverName           string

	raw, failOnError, lastFromInput bool
	repeat                          int // negative means for ever
	interval                        time.Duration

	help, version bool
	command       []string
}

const helpHeading = `This is winnow's own redis-cli. It runs one command, or with none, each line of its input.

Usage: redis-cli [options] [command [argument...]]

`

func (o *options) flagSet() *pflag.FlagSet {
	flags := pflag.NewFlagSet(Name, pflag.ContinueOnError)
	flags.SetInterspersed(false) // An argument of the command may start with a dash.
	flags.SetOutput(io.Discard)
	flags.SortFlags = false
	flags.StringVarP(&o.host, "host", "h", "127.0.0.1", "the server's `name`")
	flags.StringVarP(&o.port, "port", "p", "6379", "its `port`")
	flags.StringVarP(&o.socket, "socket", "s", "", "the `path` of its Unix socket")
	flags.FuncP("uri", "u", "a `URL` like redis://user:password@host:port/database", o.setURL)
	flags.FuncP("pass", "a", "the `password` (default $"+passwordVariable+")", o.setPassword)
	flags.StringVar(&o.user, "user", "", "the user's `name`")
	flags.IntVarP(&o.database, "database", "n", 0, "the database's `number`")
	flags.FuncP("timeout", "t", "`seconds` to wait for the connection", seconds(&o.timeout))
	flags.BoolVarP(&o.followRedirects, "follow", "c", false, "follow a cluster's MOVED and ASK")
	flags.BoolVar(&o.tls, "tls", false, "connect with TLS")
	flags.StringVar(&o.authority, "cacert", "", "PEM `file` of the server's authority")
	flags.StringVar(&o.cert, "cert", "", "PEM `file` of the client's certificate")
	flags.StringVar(&o.key, "key", "", "PEM `file` of the client's key")
	flags.StringVar(&o.serverName, "sni", "", "the `name` that the server's certificate must have")
	flags.BoolVar(&o.insecure, "insecure", false, "accept any certificate")
	flags.BoolFunc("raw", "print replies bare (the default unless the output is a terminal)", func(string) error { o.raw = true; return nil })
	flags.BoolFunc("no-raw", "print replies with their types", func(string) error { o.raw = false; return nil })
	flags.BoolVarP(&o.failOnError, "exit-on-error", "e", false, "exit with 1 if the reply is an error")
	flags.BoolVarP(&o.lastFromInput, "stdin", "x", false, "read the last argument from standard input")
	flags.IntVarP(&o.repeat, "repeat", "r", 1, "run the command this `number` of times; -1 for ever")
	flags.FuncP("interval", "i", "`seconds` between those", seconds(&o.interval))
	flags.Bool("no-auth-warning", false, "has no effect: there is no such warning")
	flags.BoolP("resp2", "2", false, "has no effect: the protocol is always RESP2")
	flags.BoolVarP(&o.version, "version", "v", false, "print the version")
	flags.BoolVar(&o.help, "help", false, "print this")
	return flags
}

func parseOptions(args []string, toTerminal bool) (*options, error) {
	o := &options{raw: !toTerminal}
	flags := o.flagSet()
	if err := flags.Parse(args); err != nil {
		if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok { // Its own text repeats the value, which may hold a password.
			err = fmt.Errorf("-%s: %w", invalid.GetFlag().Shorthand, invalid.Unwrap())
		}
		return nil, fmt.Errorf("%w (this is winnow's own redis-cli: see redis-cli --help)", err)
	}
	o.command = flags.Args()
	if password := os.Getenv(passwordVariable); password != "" && !o.hasPassword {
		return o, o.setPassword(password)
	}
	return o, nil
}

func seconds(into *time.Duration) func(string) error {
	return func(text string) error {
		n, err := strconv.ParseFloat(text, 64)
		if err != nil || !(n >= 0 && n <= math.MaxInt32) {
			return errors.New("must be a number of seconds")
		}
		*into = time.Duration(n * float64(time.Second))
		return nil
	}
}

func (o *options) setPassword(text string) error {
	o.password = text
	o.hasPassword = true
	return nil
}

func (o *options) setURL(text string) error {
	errURL := errors.New("not a URL like redis://user:password@host:port/database")
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" {
		return errURL
	}
	if database := strings.Trim(u.Path, "/"); database != "" {
		if o.database, err = strconv.Atoi(database); err != nil {
			return errURL
		}
	}
	o.tls = o.tls || u.Scheme == "rediss"
	if u.Hostname() != "" {
		o.host = u.Hostname()
	}
	if u.Port() != "" {
		o.port = u.Port()
	}
	if u.User == nil {
		return nil
	}
	password, hasBoth := u.User.Password()
	if !hasBoth {
		return o.setPassword(u.User.Username())
	}
	o.user = u.User.Username()
	return o.setPassword(password)
}

func (o *options) address() (network, address string) {
	if o.socket != "" {
		return "unix", o.socket
	}
	return "tcp", net.JoinHostPort(o.host, o.port)
}

// tlsConfig checks the server's chain, and its name only if --sni gives one. Redis's redis-cli checks
// no name, so health checks reach 127.0.0.1 under a certificate that was made for the service's name.
func (o *options) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{ServerName: o.serverName, InsecureSkipVerify: true, MinVersion: tls.VersionTLS12}
	if o.cert+o.key != "" {
		pair, err := tls.LoadX509KeyPair(o.cert, o.key)
		if err != nil {
			return nil, fmt.Errorf("--cert and --key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if o.insecure {
		return config, nil
	}
	rules := x509.VerifyOptions{DNSName: o.serverName}
	if o.authority != "" {
		pem, err := os.ReadFile(o.authority)
		if err != nil {
			return nil, fmt.Errorf("--cacert: %w", err)
		}
		rules.Roots = x509.NewCertPool()
		if !rules.Roots.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--cacert: %s holds no PEM certificate", o.authority)
		}
	} else if rules.DNSName == "" {
		rules.DNSName = o.host // Anyone can get a certificate from a public authority.
	}
	config.VerifyConnection = func(state tls.ConnectionState) error {
		rules.Intermediates = x509.NewCertPool()
		for _, cert := range state.PeerCertificates[1:] {
			rules.Intermediates.AddCert(cert)
		}
		_, err := state.PeerCertificates[0].Verify(rules)
		return err
	}
	return config, nil
}
