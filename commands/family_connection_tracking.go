package commands

import (
	"errors"
	"slices"
)

// Limits on a client's prefixes, each of which is compared with every key that changes.
const (
	maxPrefixes     = 256
	maxPrefixLength = 1024
)

var errTrackingV2 = errors.New("client tracking needs RESP3 (HELLO 3), since winnow has no pub/sub to send invalidations through")

func clientTracking(c *Runner, args [][]byte) error {
	s := c.session
	options, err := parseTrackingOptions(args[3:])
	switch {
	case err != nil:
		return err
	case is(args[2], "OFF"):
		s.stopTracking()
		c.out.OK()
		return nil
	case !is(args[2], "ON"):
		return errSyntax
	case !s.v3:
		return errTrackingV2
	}
	client := &tracking{id: s.id, conn: s.conn}
	if old := s.tracking; old != nil {
		if old.broadcast != options.broadcast || old.optIn != options.optIn || old.optOut != options.optOut {
			return errors.New("You can't switch BCAST, OPTIN or OPTOUT mode before disabling tracking for this client")
		}
		options.prefixes, client.own = append(options.prefixes, old.prefixes...), old.own
	}
	if client.trackingOptions, err = options.checked(); err != nil {
		return err
	}
	s.tracking = client
	c.engine.tracker.add(client)
	c.out.OK()
	return nil
}

func parseTrackingOptions(args [][]byte) (o trackingOptions, _ error) {
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case is(arg, "BCAST"):
			o.broadcast = true
		case is(arg, "OPTIN"):
			o.optIn = true
		case is(arg, "OPTOUT"):
			o.optOut = true
		case is(arg, "NOLOOP"):
			o.noLoop = true
		case is(arg, "REDIRECT"):
			return o, errors.New("REDIRECT is not supported: use RESP3 (HELLO 3), and invalidations arrive on the same connection")
		case is(arg, "PREFIX") && i+1 < len(args):
			i++
			o.prefixes = append(o.prefixes, string(args[i]))
		default:
			return o, errSyntax
		}
	}
	return o, nil
}

func (o trackingOptions) checked() (trackingOptions, error) {
	o.prefixes = slices.Compact(slices.Sorted(slices.Values(o.prefixes)))
	switch {
	case len(o.prefixes) > 0 && !o.broadcast:
		return o, errors.New("PREFIX option requires BCAST mode to be enabled")
	case o.broadcast && (o.optIn || o.optOut):
		return o, errors.New("OPTIN and OPTOUT are not compatible with BCAST")
	case o.optIn && o.optOut:
		return o, errors.New("You can't specify both OPTIN mode and OPTOUT mode")
	case len(o.prefixes) > maxPrefixes || slices.ContainsFunc(o.prefixes, func(p string) bool { return len(p) > maxPrefixLength }):
		return o, errors.New("a client may track at most 256 prefixes, of at most 1024 bytes each")
	case o.broadcast && len(o.prefixes) == 0:
		o.prefixes = []string{""}
	}
	return o, nil
}

func (s *Session) stopTracking() {
	if s.tracking != nil {
		s.engine.tracker.remove(s.tracking)
	}
	s.tracking, s.caching = nil, false
}

func clientCaching(c *Runner, args [][]byte) error {
	switch t := c.session.tracking; {
	case t == nil:
		return errors.New("CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
	case is(args[2], "YES") && !t.optIn:
		return errors.New("CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case is(args[2], "NO") && !t.optOut:
		return errors.New("CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
	case !is(args[2], "YES") && !is(args[2], "NO"):
		return errSyntax
	}
	c.session.caching = true
	c.out.OK()
	return nil
}

func clientGetRedir(c *Runner, _ [][]byte) error {
	if c.session.tracking == nil {
		c.out.Int(-1)
	} else {
		c.out.Int(0)
	}
	return nil
}

func clientTrackingInfo(c *Runner, args [][]byte) error {
	names, o := []string{"off"}, trackingOptions{}
	if t := c.session.tracking; t != nil {
		o = t.trackingOptions
		names = setNames(
			named{"on", true}, named{"bcast", o.broadcast}, named{"optin", o.optIn}, named{"optout", o.optOut},
			named{"caching-yes", o.optIn && c.session.caching}, named{"caching-no", o.optOut && c.session.caching},
			named{"noloop", o.noLoop})
	}
	c.out.Map(3)
	c.out.String("flags")
	c.out.Set(len(names))
	for _, name := range names {
		c.out.String(name)
	}
	c.out.String("redirect")
	err := clientGetRedir(c, args)
	c.out.String("prefixes")
	writeStrings(&c.out, o.prefixes)
	return err
}

// track notes the keys that a tracking client has just read, under their locks.
func (c *Runner) track(cmd *command, args [][]byte) {
	s := c.session
	if t := s.tracking; t.broadcast || t.optIn && !s.caching || t.optOut && s.caching {
		return
	}
	cmd.keys.each(args, func(key []byte) { c.engine.tracker.remember(s.id, key) })
}

// afterCommand sends the invalidations that a command caused. The client's own
// go before the reply, which starts at that offset, so that it cannot act on the
// reply with a stale cache; but after an EXEC, whose reply may be what they invalidate.
func (c *Runner) afterCommand(cmd *command, reply int) {
	c.engine.tracker.deliver()
	s := c.session
	if s.tracking == nil {
		return
	}
	if !cmd.is(writes) || c.out.Overflowed {
		reply = len(c.out.Buf)
	}
	c.out.Buf, s.tracking.own = slices.Insert(c.out.Buf, reply, s.tracking.own...), nil
	if s.multi == nil && cmd.name != "client|caching" {
		s.caching = false
	}
}
