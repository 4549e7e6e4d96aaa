package config

import (
	"errors"
	"net"
	"slices"
	"strings"
	"time"
)

const primaryPasswordName = "masterauth"

// Primary holds the settings by which a lone server follows a Redis server.
type Primary struct {
	Address  string // host:port, or empty to follow nobody
	User     string
	Password string
	TLS      bool
	Timeout  time.Duration
}

// isSecret reports whether a setting's value must stay out of replies and the log.
func isSecret(name string) bool {
	return name == passwordName || name == groupSecretName || name == primaryPasswordName
}

// ParsePrimary returns the address that REPLICAOF's two words give, which is empty for NO ONE.
func ParsePrimary(host, port string) (string, error) {
	if strings.EqualFold(host, "no") && strings.EqualFold(port, "one") {
		return "", nil
	}
	if _, err := parseInteger(port, 1, 1<<16-1); err != nil {
		return "", errors.New("Invalid master port")
	}
	address, err := ParseAddress(net.JoinHostPort(strings.Trim(host, "[]"), port))
	if err != nil {
		return "", errors.New("the primary's host must be one name or one IP address")
	}
	return address, nil
}

var primaryField = plain(func(c *Config) *string { return &c.Primary.Address },
	func(text string) (string, error) {
		words := strings.Fields(text)
		if len(words) == 0 {
			return "", nil
		}
		if len(words) == 2 {
			return ParsePrimary(words[0], words[1])
		}
		host, port, err := net.SplitHostPort(text)
		if err != nil {
			return "", errors.New("argument must be a host and a port")
		}
		return ParsePrimary(host, port)
	},
	func(address string) string {
		host, port, _ := net.SplitHostPort(address) // both are empty if it is
		return strings.TrimSpace(host + " " + port)
	}, `"old 6379" or old:6379`)

var primaryTimeoutField = plain(func(c *Config) *time.Duration { return &c.Primary.Timeout },
	func(text string) (time.Duration, error) {
		d, err := parseDuration(text)
		if err == nil && d == 0 {
			return 0, errors.New("argument must be at least a millisecond")
		}
		return d, err
	}, showSeconds, "60 or 5m")

// Following returns c with the primary that the server follows now, for CONFIG GET.
func (c *Config) Following(address string) *Config {
	next := *c
	next.Primary.Address = address
	return &next
}

// redisSizeNames are the settings by which RedisBloom sizes a filter, where a command does not.
var redisSizeNames = strings.Fields(`bf-error-rate bf-initial-size bf-expansion-factor
	cf-initial-size cf-bucket-size cf-max-iterations cf-expansion-factor cf-max-expansions`)

// WithSizesOf returns c with the sizes for new filters that a Redis server has shown. It ignores other settings.
func (c *Config) WithSizesOf(shown []Pair) (*Config, error) {
	next := *c
	for _, p := range shown {
		if !slices.Contains(redisSizeNames, p.Name) {
			continue
		}
		s := find(p.Name)
		if err := s.parse(&next, p.Value); err != nil {
			return nil, s.explain(p.Name, p.Value, err)
		}
	}
	return &next, nil
}

func (c *Config) checkPrimary() error {
	switch {
	case c.Primary.Address != "" && c.Group.Enabled():
		return errors.New("replicaof and group-members are both set: only a lone server can follow Redis")
	case c.Primary.Address != "" && c.ClusterEnabled:
		return errors.New("replicaof and cluster-enabled are both set: only a lone server can follow Redis")
	case c.Primary.TLS && (c.TLSCertFile == "") != (c.TLSKeyFile == ""):
		return errors.New("tls-replication needs both tls-cert-file and tls-key-file, or neither")
	}
	return nil
}
