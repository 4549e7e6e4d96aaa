package commands

import (
	"errors"
	"fmt"

	"winnow/internal/acl"
	"winnow/internal/replication"
	"winnow/internal/resp"
)

// The versions whose replies winnow gives. Clients choose features by them.
const (
	redisVersion = "8.8.0"
	bloomVersion = 80800
)

func connectionFamily() family {
	return family{title: "Connection", group: "connection", commands: []command{
		{name: "hello", arity: -1, flags: setsSession | beforeAuth | duringLoad | secret, run: hello,
			syntax:  "[protover [AUTH username password] [SETNAME clientname]]",
			summary: "Chooses RESP2 or RESP3, and describes the server."},
		{name: "auth", arity: -2, flags: setsSession | beforeAuth | duringLoad | secret, run: auth, syntax: "[username] password",
			summary: "Signs in as a user, or with only a password as default."},
		{name: "ping", arity: -1, run: ping, syntax: "[message]", summary: "Answers PONG, or the message."},
		{name: "echo", arity: 2, flags: duringLoad, run: echo, syntax: "message", summary: "Answers with the message."},
		{name: "select", arity: 2, flags: setsSession | duringLoad, run: selectDB, syntax: "index", summary: "Chooses one of the 16 databases."},
		{name: "reset", arity: 1, flags: beforeAuth | duringLoad | neverQueued, run: reset, summary: "Makes the connection like a new one."},
		{name: "quit", arity: -1, flags: beforeAuth | duringLoad | neverQueued, run: quit, summary: "Closes the connection."},
		clientCommand(),
	}}
}

func ping(c *Runner, args [][]byte) error {
	switch {
	case len(args) > 2:
		return errArity
	case c.session.subscriber != nil && !c.session.v3:
		pingWhileSubscribed(c, args)
	case len(args) == 1:
		c.out.Status("PONG")
	default:
		c.out.Bulk(args[1])
	}
	return nil
}

func echo(c *Runner, args [][]byte) error {
	c.out.Bulk(args[1])
	return nil
}

func selectDB(c *Runner, args [][]byte) error {
	db, err := parseDB(args[1])
	if err == nil {
		c.session.db = db
		c.out.OK()
	}
	return err
}

func reset(c *Runner, _ [][]byte) error {
	wasSubscribed := c.session.subscriber != nil
	c.session.reset()
	c.session.signOut()
	if wasSubscribed {
		c.writeQueuedMessages()
	}
	c.out.V3 = false
	c.out.Status("RESET")
	return nil
}

func quit(c *Runner, _ [][]byte) error {
	c.hangUp = true
	c.out.OK()
	return nil
}

func auth(c *Runner, args [][]byte) error {
	user := []byte(acl.DefaultName)
	switch {
	case len(args) > 3:
		return errSyntax
	case len(args) == 3:
		user = args[1]
	case c.engine.host.Config().Password != "":
	case !c.engine.users.AwaitKnown():
		return errLoading
	case !c.engine.users.Latest().OverrideRequirePass():
		return errors.New("AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	}
	if err := c.authenticate(user, args[len(args)-1]); err != nil {
		return err
	}
	c.out.OK()
	return nil
}

// authenticate signs the client in. If it fails, the client stays who it was.
func (c *Runner) authenticate(name, password []byte) error {
	directory := c.engine.users
	user := string(clipName(name))
	required := c.engine.host.Config().Password
	users := directory.ForSignIn()
	login := users.SignIn(user, password, required)
	if login == nil && c.engine.group != nil {
		// Clients give up after WRONGPASS, so a member does not say it before it has the group's users.
		if !directory.AwaitKnown() {
			return errLoading
		}
		users = directory.Latest()
		login = users.SignIn(user, password, required)
	}
	if login == nil {
		c.noteRefusedLogin(name, users.Get(user, "") != nil)
		return replyError("WRONGPASS invalid username-password pair or user is disabled.")
	}
	c.session.setLogin(login, users)
	return nil
}

// actFor makes a member's connection act for one of that member's clients. If the login does not hold here, its commands are refused.
func (c *Runner) actFor(login, address []byte) {
	s := c.session
	users := c.engine.users.Latest()
	s.forwardedFor = string(address)
	s.setLogin(acl.ParseLogin(string(login)), users)
	s.confirmLogin(users)
}

// A greeting is what HELLO asks for.
type greeting struct {
	v3    bool
	login [][]byte // user and password
	name  option[string]

	// mayForward says that the HELLO is another member's own. It may then give forwarding, a login and an address.
	mayForward bool
	forwarding [][]byte
}

func (g *greeting) parse(args [][]byte) error {
	if len(args) == 0 {
		return nil
	}
	version, ok := resp.ParseInt(args[0])
	if !ok {
		return errors.New("Protocol version is not an integer or out of range")
	}
	g.v3 = version == 3
	if version != 2 && version != 3 {
		return replyError("NOPROTO unsupported protocol version")
	}
	for args = args[1:]; len(args) > 0; {
		switch {
		case is(args[0], "AUTH") && len(args) > 2:
			g.login = args[1:3]
			args = args[3:]
		case g.mayForward && is(args[0], replication.ForwardingOption) && len(args) > 2:
			g.forwarding = args[1:3]
			args = args[3:]
		case is(args[0], "SETNAME") && len(args) > 1:
			if err := checkLabel(clientNames, args[1]); err != nil {
				return err
			}
			g.name = option[string]{string(args[1]), true}
			args = args[2:]
		default:
			return fmt.Errorf("Syntax error in HELLO option '%s'", clip(args[0]))
		}
	}
	return nil
}

func hello(c *Runner, args [][]byte) error {
	s := c.session
	// A client's HELLO reaches the leader only inside another command, such as EXEC, which is then the last.
	g := greeting{v3: s.v3, mayForward: s.fromMember && s.last == c.cmd}
	err := g.parse(args[1:])
	if err == nil && g.forwarding != nil {
		c.actFor(g.forwarding[0], g.forwarding[1])
	}
	if err == nil && g.login != nil {
		err = c.authenticate(g.login[0], g.login[1])
	}
	switch {
	case err != nil:
		return err
	case s.guest():
		return replyError("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH " +
			"<user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time")
	case !g.v3 && s.tracking != nil:
		return errTrackingV2
	}
	s.name = g.name.or(s.name)
	s.v3 = g.v3
	c.out.V3 = g.v3
	if s.subscriber != nil {
		s.subscriber.SetV3(g.v3)
		c.writeQueuedMessages()
	}
	writeHello(&c.out, s)
	return nil
}

func writeHello(w *resp.Writer, s *Session) {
	w.Map(7)
	for _, text := range []string{"server", "redis", "version", redisVersion, "proto"} {
		w.String(text)
	}
	w.Int(protocol(s.v3))
	w.String("id")
	w.Uint(s.id)
	for _, text := range []string{"mode", s.engine.mode(), "role", s.engine.roleInHello(), "modules"} {
		w.String(text)
	}
	writeModules(w)
}

func protocol(v3 bool) int64 {
	if v3 {
		return 3
	}
	return 2
}

func writeModules(w *resp.Writer) {
	w.Array(1)
	w.Map(4)
	for _, text := range []string{"name", "bf", "ver"} {
		w.String(text)
	}
	w.Int(bloomVersion)
	for _, text := range []string{"path", "", "args"} {
		w.String(text)
	}
	w.Array(0)
}
