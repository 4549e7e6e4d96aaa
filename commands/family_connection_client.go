package commands

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"winnow/internal/resp"
)

func clientCommand() command {
	client := container("client", "Commands about connections.", []command{
		{name: "id", arity: 2, flags: aboutServer, run: clientID, summary: "Tells the connection's number."},
		{name: "setname", arity: 3, flags: setsSession, run: clientSetName, syntax: "name", summary: "Names the connection."},
		{name: "getname", arity: 2, run: clientGetName, summary: "Tells the connection's name."},
		{name: "setinfo", arity: 4, flags: setsSession, run: clientSetInfo, syntax: "<LIB-NAME libname|LIB-VER libver>", summary: "Names the client's library."},
		{name: "info", arity: 2, flags: aboutServer, run: clientInfo, summary: "Describes the connection."},
		{name: "list", arity: -2, flags: admin, scratch: perSource, run: clientList, syntax: "[TYPE type] [ID id [id ...]]", summary: "Describes the connections."},
		{name: "kill", arity: -3, flags: admin, run: clientKill,
			syntax:  "[address] [ID id] [ADDR address] [LADDR address] [TYPE type] [USER username] [MAXAGE seconds] [SKIPME <YES|NO>]",
			summary: "Closes the connections that fit every filter."},
		{name: "tracking", arity: -3, flags: setsSession, run: clientTracking, syntax: "<ON|OFF> [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN|OPTOUT] [NOLOOP]",
			summary: "Asks to be told, in RESP3, when keys that the client has read change."},
		{name: "caching", arity: 3, run: clientCaching, syntax: "<YES|NO>", summary: "Says whether to track the next command's keys."},
		{name: "trackinginfo", arity: 2, run: clientTrackingInfo, summary: "Describes the connection's tracking."},
		{name: "getredir", arity: 2, run: clientGetRedir, summary: "Answers 0 if tracking is on, and else -1."},
		{name: "pause", arity: -3, flags: admin, run: clientPause, syntax: "timeout [WRITE|ALL]",
			summary: "Holds back this server's commands, or only its writes, for that many milliseconds."},
		{name: "unpause", arity: 2, flags: admin, run: clientUnpause, summary: "Ends a pause of writes."},
		{name: "reply", arity: 3, flags: notInMulti, run: clientReply, syntax: "<ON|OFF|SKIP>", summary: "Turns the connection's replies off or on, or skips the next."},
		{name: "no-evict", arity: 3, flags: admin, run: clientNoEvict, syntax: "<ON|OFF>",
			summary: "Makes the connection the last to be closed for maxmemory-clients."},
		{name: "no-touch", arity: 3, run: clientNoTouch, syntax: "<ON|OFF>", summary: "Does nothing: winnow evicts no keys, so it notes no use of them."},
	})
	for i := range client.subcommands {
		if sub := &client.subcommands[i]; sub.name != "client|setinfo" {
			sub.flags |= keepsCaching
		}
	}
	return client
}

const (
	clientNames    = "Client names"
	maxLabelLength = 1024
)

// checkLabel keeps a client's text from breaking up a line of CLIENT LIST.
func checkLabel(what string, label []byte) error {
	if len(label) > maxLabelLength {
		return fmt.Errorf("%s cannot be longer than %d bytes.", what, maxLabelLength)
	}
	if slices.ContainsFunc(label, func(c byte) bool { return c <= ' ' || c > '~' }) {
		return fmt.Errorf("%s cannot contain spaces, newlines or special characters.", what)
	}
	return nil
}

func setLabel(c *Runner, what string, label *string, text []byte) error {
	err := checkLabel(what, text)
	if err == nil {
		*label = string(text)
		c.out.OK()
	}
	return err
}

func clientID(c *Runner, _ [][]byte) error {
	c.out.Uint(c.session.id)
	return nil
}

func clientSetName(c *Runner, args [][]byte) error {
	return setLabel(c, clientNames, &c.session.name, args[2])
}

func clientGetName(c *Runner, _ [][]byte) error {
	if c.session.name == "" {
		c.out.Null()
	} else {
		c.out.String(c.session.name)
	}
	return nil
}

func clientSetInfo(c *Runner, args [][]byte) error {
	switch {
	case is(args[2], "LIB-NAME"):
		return setLabel(c, string(args[2]), &c.session.libName, args[3])
	case is(args[2], "LIB-VER"):
		return setLabel(c, string(args[2]), &c.session.libVersion, args[3])
	}
	return fmt.Errorf("Unrecognized option '%s'", clip(args[2]))
}

func clientNoTouch(c *Runner, args [][]byte) error { return setSwitch(c, &c.session.noTouch, args[2]) }

func clientNoEvict(c *Runner, args [][]byte) error { return setSwitch(c, &c.session.noEvict, args[2]) }

// NoEvict reports whether the client has sent CLIENT NO-EVICT ON. Any goroutine may call it.
func (s *Session) NoEvict() bool { return s.view().noEvict }

func setSwitch(c *Runner, on *bool, arg []byte) error {
	if !is(arg, "ON") && !is(arg, "OFF") {
		return errSyntax
	}
	*on = is(arg, "ON")
	c.out.OK()
	return nil
}

func clientInfo(c *Runner, _ [][]byte) error {
	c.session.publish(c.now)
	c.out.Text(c.session.describe(c.now))
	return nil
}

// describe returns the session's line in CLIENT LIST. Any goroutine may call it.
func (s *Session) describe(now time.Duration) string {
	v := s.view()
	last := "NULL"
	if v.last != nil {
		last = v.last.name
	}
	letters := setNames(named{"O", v.monitoring}, named{"P", v.isSubscribed()}, named{"x", v.queued >= 0}, named{"t", v.tracked},
		named{"e", v.noEvict}, named{"T", v.noTouch})
	flags := cmp.Or(strings.Join(letters, ""), "N")
	redirect := -1
	if v.tracked {
		redirect = 0
	}
	remote, local := s.conn.Addrs()
	in, out := s.conn.Buffered()
	return fmt.Sprintf("id=%d addr=%s laddr=%s name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=0 multi=%d watch=%d "+
		"qbuf=%d omem=%d tot-mem=%d cmd=%s user=%s redir=%d resp=%d lib-name=%s lib-ver=%s\n",
		s.id, remote, local, v.name, max(now-s.opened, 0)/time.Second, max(now-v.lastAt, 0)/time.Second, flags, v.db, v.channels, v.patterns,
		v.queued, v.watched, in, out, in+out, last, s.userName(), redirect, protocol(v.v3), v.libName, v.libVersion)
}

// A clientFilter picks connections.
type clientFilter func(*Session) bool

func clientList(c *Runner, args [][]byte) error {
	keep, err := parseListFilter(args[2:])
	if err != nil {
		return err
	}
	c.session.publish(c.now)
	start := c.out.BeginText()
	for _, s := range c.engine.clients() {
		if keep(s) && !c.out.Overflowed {
			c.out.AppendText(s.describe(c.now))
		}
	}
	c.out.EndText(start)
	return nil
}

func parseListFilter(args [][]byte) (clientFilter, error) {
	switch {
	case len(args) == 0:
		return func(*Session) bool { return true }, nil
	case len(args) == 2 && is(args[0], "TYPE"):
		return typeFilter(args[1])
	case len(args) < 2 || !is(args[0], "ID"):
		return nil, errSyntax
	}
	ids := map[uint64]bool{}
	for _, arg := range args[1:] {
		id, ok := resp.ParseInt(arg)
		if !ok {
			return nil, errors.New("Invalid client ID")
		}
		ids[uint64(id)] = true
	}
	return func(s *Session) bool { return ids[s.id] }, nil
}

func typeFilter(name []byte) (clientFilter, error) {
	if !slices.ContainsFunc([]string{"normal", "master", "replica", "slave", "pubsub"}, func(t string) bool { return is(name, t) }) {
		return nil, fmt.Errorf("Unknown client type '%s'", clip(name))
	}
	return func(s *Session) bool {
		if s.view().isSubscribed() {
			return is(name, "pubsub")
		}
		return is(name, "normal")
	}, nil
}

// maxKillArgs lets each filter be given once.
const maxKillArgs = 16

func clientKill(c *Runner, args [][]byte) error {
	if len(args) == 3 {
		if c.kill([]clientFilter{addressFilter(args[2], false)}) == 0 {
			return errors.New("No such client")
		}
		c.out.OK()
		return nil
	}
	if len(args)%2 != 0 || len(args) > maxKillArgs {
		return errSyntax
	}
	filters := []clientFilter{func(s *Session) bool { return s != c.session }}
	for pairs := args[2:]; len(pairs) > 0; pairs = pairs[2:] {
		f, err := parseKillFilter(c, pairs[0], pairs[1])
		if err != nil {
			return err
		}
		if is(pairs[0], "SKIPME") {
			filters[0] = f
		} else {
			filters = append(filters, f)
		}
	}
	c.out.Int(c.kill(filters))
	return nil
}

func parseKillFilter(c *Runner, name, arg []byte) (clientFilter, error) {
	switch n, ok := resp.ParseInt(arg); {
	case is(name, "ADDR"), is(name, "LADDR"):
		return addressFilter(arg, is(name, "LADDR")), nil
	case is(name, "TYPE"):
		return typeFilter(arg)
	case is(name, "SKIPME") && (is(arg, "YES") || is(arg, "NO")):
		return func(s *Session) bool { return s != c.session || is(arg, "NO") }, nil
	case is(name, "USER") && c.engine.users.Latest().Get(string(clipName(arg)), "") != nil:
		return func(s *Session) bool { return s.userName() == string(arg) }, nil
	case is(name, "USER"):
		return nil, fmt.Errorf("No such user '%s'", clip(arg))
	case !is(name, "ID") && !is(name, "MAXAGE"):
		return nil, errSyntax
	case is(name, "ID") && (!ok || n < 1):
		return nil, errors.New("client-id should be greater than 0")
	case is(name, "ID"):
		return func(s *Session) bool { return s.id == uint64(n) }, nil
	case !ok:
		return nil, errors.New("maxage is not an integer or out of range")
	case n < 1:
		return nil, errors.New("maxage should be greater than 0")
	default:
		return func(s *Session) bool { return int64((c.now-s.opened)/time.Second) >= n }, nil
	}
}

func addressFilter(address []byte, local bool) clientFilter {
	return func(s *Session) bool {
		got, own := s.conn.Addrs()
		if local {
			got = own
		}
		return got == string(address)
	}
}

func (c *Runner) kill(filters []clientFilter) (killed int64) {
	for _, s := range c.engine.clients() {
		if slices.ContainsFunc(filters, func(fits clientFilter) bool { return !fits(s) }) {
			continue
		}
		wasListed := s.unlist()
		if !wasListed {
			continue // it has closed, or another client has killed it
		}
		killed++
		if s == c.session {
			c.hangUp = true
		} else {
			s.conn.Kill()
		}
	}
	return killed
}
