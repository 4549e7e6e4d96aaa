package commands

import (
	"errors"
	"slices"

	"winnow/commands/internal/tracking"
)

// Limits on a client's prefixes, each of which is compared with every key that changes.
const (
	maxPrefixes     = 256
	maxPrefixLength = 1024
)

var (
	errTrackingV2 = errors.New("client tracking needs RESP3 (HELLO 3), since winnow has no pub/sub to send invalidations through")
	errPrefixes   = errors.New("a client may track at most 256 prefixes, of at most 1024 bytes each")
)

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
	if err := checkTrackingOptions(options, s.tracking); err != nil {
		return err
	}
	if options.Broadcast && len(options.Prefixes) == 0 {
		options.Prefixes = []string{""}
	}
	if s.tracking != nil {
		options.Prefixes = append(options.Prefixes, s.tracking.Options().Prefixes...)
	}
	slices.Sort(options.Prefixes)
	options.Prefixes = slices.Compact(options.Prefixes)
	if len(options.Prefixes) > maxPrefixes {
		return errPrefixes
	}
	if s.tracking == nil {
		s.tracking = tracking.NewClient(s.id, s.conn, s.mayHearOf)
	}
	c.engine.tracker.Start(s.tracking, options)
	s.noteTracking()
	c.out.OK()
	return nil
}

func parseTrackingOptions(args [][]byte) (o tracking.Options, _ error) {
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case is(arg, "BCAST"):
			o.Broadcast = true
		case is(arg, "OPTIN"):
			o.OptIn = true
		case is(arg, "OPTOUT"):
			o.OptOut = true
		case is(arg, "NOLOOP"):
			o.NoLoop = true
		case is(arg, "REDIRECT"):
			return o, errors.New("REDIRECT is not supported: use RESP3 (HELLO 3), and invalidations arrive on the same connection")
		case is(arg, "PREFIX") && i+1 < len(args):
			i++
			if len(args[i]) > maxPrefixLength || len(o.Prefixes) > maxPrefixes {
				return o, errPrefixes
			}
			if !slices.Contains(o.Prefixes, string(args[i])) {
				o.Prefixes = append(o.Prefixes, string(args[i]))
			}
		default:
			return o, errSyntax
		}
	}
	return o, nil
}

// checkTrackingOptions refuses options that conflict with each other, or with
// those of the client. client is nil if tracking is off.
func checkTrackingOptions(o tracking.Options, client *tracking.Client) error {
	const disableFirst = " before disabling tracking for this client, and then re-enabling it with a different mode."
	old := o
	if client != nil {
		old = *client.Options()
	}
	switch {
	case len(o.Prefixes) > 0 && !o.Broadcast:
		return errors.New("PREFIX option requires BCAST mode to be enabled")
	case o.Broadcast != old.Broadcast:
		return errors.New("You can't switch BCAST mode on/off" + disableFirst)
	case o.Broadcast && (o.OptIn || o.OptOut):
		return errors.New("OPTIN and OPTOUT are not compatible with BCAST")
	case o.OptIn && o.OptOut:
		return errors.New("You can't specify both OPTIN mode and OPTOUT mode")
	case o.OptIn && old.OptOut || o.OptOut && old.OptIn:
		return errors.New("You can't switch OPTIN/OPTOUT mode" + disableFirst)
	}
	return nil
}

func (s *Session) stopTracking() {
	if s.tracking != nil {
		s.engine.tracker.Stop(s.tracking)
		s.tracking = nil
		s.noteTracking()
	}
	s.caching = false
}

func clientCaching(c *Runner, args [][]byte) error {
	switch t := c.session.tracking; {
	case t == nil:
		return errors.New("CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
	case is(args[2], "YES") && !t.Options().OptIn:
		return errors.New("CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case is(args[2], "NO") && !t.Options().OptOut:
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
	names := []string{"off"}
	var o tracking.Options
	if t := c.session.tracking; t != nil {
		o = *t.Options()
		names = setNames(
			named{"on", true}, named{"bcast", o.Broadcast}, named{"optin", o.OptIn}, named{"optout", o.OptOut},
			named{"caching-yes", o.OptIn && c.session.caching}, named{"caching-no", o.OptOut && c.session.caching},
			named{"noloop", o.NoLoop})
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
	writeStrings(&c.out, o.Prefixes)
	return err
}

// track notes the keys that a tracking client has just read. The caller holds their locks.
func (c *Runner) track(cmd *command, args [][]byte) {
	s := c.session
	o := s.tracking.Options()
	if cmd.is(runsScript) {
		return // the commands that it called have noted their own keys
	}
	if o.Broadcast || o.OptIn && !s.caching || o.OptOut && s.caching {
		return
	}
	cmd.keys.each(args, func(key []byte) { c.engine.tracker.Remember(s.tracking, key) })
}

// writeOwnInvalidations tells a tracking client of the changes that its own command
// has made. The command's reply begins at c.out.Buf[reply]. The messages go before
// it, so that the client cannot act on the reply with a stale cache. They go after
// the reply to EXEC or a script, though, since that may hold the very answers that they invalidate.
func (c *Runner) writeOwnInvalidations(cmd *command, reply int) {
	messages := c.engine.tracker.TakeOwn(c.session.tracking)
	if !cmd.is(writes) || cmd.is(runsScript) {
		reply = len(c.out.Buf)
	}
	c.out.Insert(reply, messages)
}

// useUpCaching ends the effect of CLIENT CACHING, after a command that has run or
// been refused; cmd is nil if it is unknown. As in Redis, the effect lasts through
// a whole transaction, and through most subcommands of CLIENT.
func (s *Session) useUpCaching(cmd *command) {
	if s.multi == nil && (cmd == nil || !cmd.is(keepsCaching)) {
		s.caching = false
	}
}
