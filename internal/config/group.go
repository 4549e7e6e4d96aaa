package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const (
	groupSecretName     = "group-secret"
	groupSecretFileName = "group-secret-file"
)

// maxGroupMembers bounds the list that founds a group.
const maxGroupMembers = 7

// Group holds the settings of a member of a replicated group.
type Group struct {
	Members  []string // sorted; empty for a lone server
	Announce string
	Name     string
	Secret   string // from group-secret or group-secret-file
	Lease    bool

	secretFile string
}

// Enabled reports whether the server is a member of a group.
func (g *Group) Enabled() bool { return len(g.Members) > 0 }

var errAddress = errors.New("an address must be host:port, with a host by which the others can reach it")

// ParseAddress checks a member's address, and returns it in the one spelling by which a group knows it.
func ParseAddress(text string) (string, error) {
	host, portText, err := net.SplitHostPort(strings.ToLower(strings.TrimSpace(text)))
	if err != nil {
		return "", errAddress
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	ip, ipErr := netip.ParseAddr(host)
	switch {
	case err != nil || port == 0 || ip.IsUnspecified() || len(host) > 253:
		return "", errAddress
	case ipErr == nil:
		host = ip.String()
	case !hostName.MatchString(host):
		return "", errAddress
	}
	return net.JoinHostPort(host, strconv.FormatUint(port, 10)), nil
}

var groupMembersField = plain(func(c *Config) *[]string { return &c.Group.Members }, parseMembers,
	func(members []string) string { return strings.Join(members, ",") }, "one:6379,two:6379,three:6379")

func parseMembers(text string) (members []string, _ error) {
	for _, word := range strings.Fields(strings.NewReplacer(",", " ", ";", " ").Replace(text)) {
		address, err := ParseAddress(word)
		switch {
		case err != nil:
			return nil, err
		case slices.Contains(members, address):
			return nil, fmt.Errorf("%s is listed twice", address)
		case len(members) == maxGroupMembers:
			return nil, fmt.Errorf("a group may have at most %d members", maxGroupMembers)
		}
		members = append(members, address)
	}
	slices.Sort(members)
	return members, nil
}

var announceField = plain(func(c *Config) *string { return &c.Group.Announce },
	func(text string) (string, error) {
		if text == "" {
			return "", nil
		}
		return ParseAddress(text)
	}, same, "one:6379")

// Sentinel's messages are words with spaces between, so a name must be one word.
var groupNameField = plain(func(c *Config) *string { return &c.Group.Name },
	func(text string) (string, error) {
		if !hostName.MatchString(text) || len(text) > 128 {
			return "", errors.New("argument must be at most 128 letters, digits, dots, dashes and underscores")
		}
		return text, nil
	}, same, "")

func (g *Group) loadSecret() (err error) {
	switch {
	case g.secretFile == "":
		return nil
	case g.Secret != "":
		return errors.New("group-secret and group-secret-file are both set: keep one")
	}
	if g.Secret, err = readPassword(g.secretFile); err != nil {
		return fmt.Errorf("group-secret-file: %w", err)
	}
	return nil
}

func (c *Config) checkGroup() error {
	g := &c.Group
	_, port, _ := net.SplitHostPort(g.Announce)
	switch {
	case !g.Enabled() && (g.Announce != "" && !c.ClusterEnabled || g.Secret != ""):
		return errors.New("announce or group-secret is set but group-members is not, so this server would run alone")
	case c.ClusterEnabled && !c.AppendOnly:
		return errors.New("cluster-enabled needs appendonly yes: the log records which slots this server owns")
	case c.TLSPort != 0 && port == strconv.Itoa(c.Port):
		return errors.New("TLS is on, so the members use it: announce must name tls-port, not port")
	case !g.Enabled():
		return nil
	case g.Announce == "":
		return errors.New("group-members needs announce: this member's own host:port, as the others and clients reach it")
	case g.Secret == "":
		return errors.New("group-members needs group-secret or group-secret-file, the same on every member")
	case !c.AppendOnly:
		return errors.New("a member of a group needs appendonly yes: the group is built on its log")
	}
	return nil
}
