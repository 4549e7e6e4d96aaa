package commands

import (
	"bufio"
	"bytes"

	"winnow/internal/resp"
)

// A replyMode is what CLIENT REPLY has chosen.
type replyMode uint8

const (
	repliesOn replyMode = iota
	repliesOff
	skipNextReply
	skipThisReply // while the command after SKIP runs
)

func clientReply(c *Runner, args [][]byte) error {
	s := c.session
	switch {
	case is(args[2], "ON"):
		s.replies = repliesOn
		c.out.OK()
	case is(args[2], "OFF"):
		s.replies = repliesOff
	case !is(args[2], "SKIP"):
		return errSyntax
	case s.replies != repliesOff:
		s.replies = skipNextReply
	}
	c.careful = true
	return nil
}

// nextCarefully is next for a run that is under a pause, or whose client has turned replies off.
func (c *Runner) nextCarefully(in []byte) (size int) {
	s := c.session
	if s.replies != skipNextReply && c.engine.currentPause() == nil {
		return c.nextMuted(in)
	}
	s.parser.Guest = s.guest()
	args, size, err := s.parser.Next(in, c.args)
	c.args = args
	switch {
	case err != nil:
		s.parser = resp.Parser{}
		return c.next(in) // which meets the same error, and answers it
	case size == 0 || len(args) == 0:
		return size
	}
	if cmd, err := c.resolve(args); err == nil && !c.awaitUnpause(cmd) {
		return 0
	}
	if s.replies != skipNextReply {
		return c.nextMuted(in[:size])
	}
	s.replies = skipThisReply
	size = c.nextMuted(in[:size])
	switch {
	case s.replies != skipThisReply:
	case size == 0:
		s.replies = skipNextReply
	default:
		s.replies = repliesOn
		c.endsRun = c.endsRun || c.hasForwarded // what one run forwards is all muted or none
	}
	return size
}

// nextMuted is next, and drops the replies unless they are on by then.
func (c *Runner) nextMuted(in []byte) (size int) {
	s := c.session
	if s.replies == repliesOn {
		return c.next(in)
	}
	start := len(c.out.Buf)
	s.settings.Muted = true
	size = c.next(in)
	s.settings.Muted = false
	if s.replies != repliesOn && !c.out.Overflowed {
		c.dropReplies(start)
	}
	return size
}

// dropReplies drops those from c.out.Buf[start] on. It keeps the invalidations among them.
func (c *Runner) dropReplies(start int) {
	dropped := c.out.Buf[start:]
	c.out.Buf = c.out.Buf[:start]
	if c.session.tracking == nil || !bytes.Contains(dropped, []byte(">")) {
		return
	}
	in := bufio.NewReader(bytes.NewReader(bytes.Clone(dropped)))
	for {
		with, err := resp.CopyReply(c.out.Buf, in, func(int) bool { return true })
		if err != nil {
			return
		}
		if with[len(c.out.Buf)] == '>' {
			c.out.Buf = with
		}
	}
}
