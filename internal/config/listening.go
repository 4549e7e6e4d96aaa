package config

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var bindField = field{
	parse: func(c *Config, text string) (err error) {
		c.Bind, c.OptionalBind, err = parseBind(text)
		return err
	},
	show: func(c *Config) string {
		hosts := slices.Clone(c.Bind)
		for i, host := range hosts {
			if slices.Contains(c.OptionalBind, host) {
				hosts[i] = "-" + host
			}
		}
		return strings.Join(hosts, " ")
	},
	example: "127.0.0.1, 0.0.0.0 or '127.0.0.1 -::1'",
}

var (
	hostName  = regexp.MustCompile(`^\w[\w.-]*$`)
	wildcards = map[string]string{"*": "0.0.0.0", "::*": "::"} // as Redis writes them
)

// parseBind returns all the addresses, and those among them that had a - before them.
func parseBind(text string) (hosts, optional []string, err error) {
	for _, word := range strings.Fields(strings.ReplaceAll(text, ",", " ")) {
		host, isOptional := strings.CutPrefix(word, "-")
		if all, ok := wildcards[host]; ok {
			host = all
		}
		_, notAddress := netip.ParseAddr(host)
		if notAddress != nil && !hostName.MatchString(host) {
			return nil, nil, errors.New("argument must be addresses or host names, without ports")
		}
		if slices.Contains(hosts, host) {
			continue
		}
		hosts = append(hosts, host)
		if isOptional {
			optional = append(optional, host)
		}
	}
	if len(hosts) == 0 {
		return nil, nil, errors.New("argument must name an address")
	}
	return hosts, optional, nil
}

// ClientAuth says what a TLS client must show if tls-ca-cert-file is set.
type ClientAuth int

// The values of tls-auth-clients.
const (
	ClientAuthRequired ClientAuth = iota
	ClientAuthOptional
	ClientAuthNone
)

var clientAuthNames = []string{ClientAuthRequired: "yes", ClientAuthOptional: "optional", ClientAuthNone: "no"}

var clientAuthField = plain(func(c *Config) *ClientAuth { return &c.TLSClientAuth },
	func(text string) (ClientAuth, error) {
		i, err := choose(text, clientAuthNames)
		return ClientAuth(i), err
	},
	func(auth ClientAuth) string { return clientAuthNames[auth] }, "")

const bothProtocols = "TLSv1.2 TLSv1.3"

// protocolsField takes Redis's list, of which only the oldest version counts: a group's members need TLS 1.3.
var protocolsField = plain(func(c *Config) *bool { return &c.TLS13Only },
	func(text string) (bool, error) {
		known := []string{"tlsv1", "tlsv1.1", "tlsv1.2", "tlsv1.3"}
		listed := strings.Fields(strings.ToLower(text))
		if slices.ContainsFunc(listed, func(name string) bool { return !slices.Contains(known, name) }) {
			return false, errors.New("argument must be versions of TLS")
		}
		return len(listed) > 0 && slices.Min(listed) == "tlsv1.3", nil
	},
	func(only13 bool) string {
		if only13 {
			return "TLSv1.3"
		}
		return bothProtocols
	}, "TLSv1.3 or '"+bothProtocols+"'")

// LocalURL returns where a client on this machine reaches a server with those settings: its plain
// port, else its Unix socket, else its TLS port. It reads no file, and the URL has no password.
func LocalURL(settings map[string]string) (string, error) {
	var c Config
	for _, name := range []string{"bind", "port", "unixsocket", "tls-port"} {
		if err := find(name).parse(&c, settings[name]); err != nil {
			return "", err
		}
	}
	switch {
	case c.Port != 0:
		return (&url.URL{Scheme: "redis", Host: net.JoinHostPort(c.LocalHost(), strconv.Itoa(c.Port))}).String(), nil
	case strings.HasPrefix(c.UnixSocket, "@"):
		return "", errors.New("a socket that starts with @ has no URL")
	case c.UnixSocket != "":
		path, err := filepath.Abs(c.UnixSocket)
		return (&url.URL{Scheme: "unix", Path: path}).String(), err
	}
	return "rediss://" + net.JoinHostPort(c.LocalHost(), strconv.Itoa(c.TLSPort)), nil
}

// LocalHost returns an address of bind that can be dialled: one that is not optional, if there is any.
func (c *Config) LocalHost() string {
	required := slices.IndexFunc(c.Bind, func(host string) bool { return !slices.Contains(c.OptionalBind, host) })
	host := c.Bind[max(required, 0)]
	switch addr, _ := netip.ParseAddr(host); addr {
	case netip.IPv4Unspecified():
		return "127.0.0.1"
	case netip.IPv6Unspecified():
		return "::1"
	}
	return host
}
