package commands

import (
	"errors"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/acl"
)

// This file leaves a trace of who did what: lines in the server's log, and entries in ACL LOG.

const (
	// maxAuditLines is how many lines one run may log. A transaction can hold millions of flushes.
	maxAuditLines = 256
	// maxRefusedLoginLines is how many refused logins are logged in a second. ACL LOG counts them all.
	maxRefusedLoginLines = 20
)

// A usersHost is a Host that loads the users, and keeps them in step with its group.
type usersHost interface {
	// UseUsers is called once, as the engine is made.
	UseUsers(*acl.Directory)
}

// openUsers gives a new engine its users and its logs.
func (e *Engine) openUsers() {
	e.logger = zerolog.Nop()
	if host, ok := e.host.(loggingHost); ok {
		e.logger = *host.Logger()
	}
	e.loginLogger = e.logger.Sample(&zerolog.BurstSampler{Burst: maxRefusedLoginLines, Period: time.Second})
	e.users = acl.NewDirectory(e.catalog.forRules(), e.group, e.logger, e.usersChanged)
	if host, ok := e.host.(usersHost); ok {
		host.UseUsers(e.users)
	}
}

// An auditLine waits for the end of the run, since writing to the log may block and the store's locks may be held.
type auditLine struct {
	event   *zerolog.Event
	message string
}

// audit logs that the client has done something. The caller may add fields to the result, none of them a secret.
func (c *Runner) audit(message string) *zerolog.Event {
	return c.logLater(&c.engine.logger, zerolog.InfoLevel, message).Str("user", c.session.userName())
}

// logLater returns nil, on which zerolog does nothing, if the line is left out.
func (c *Runner) logLater(logger *zerolog.Logger, level zerolog.Level, message string) *zerolog.Event {
	if len(c.auditLines) == maxAuditLines {
		c.omittedLines++
		return nil
	}
	event := logger.WithLevel(level).Str("client", c.session.address())
	c.auditLines = append(c.auditLines, auditLine{event, message})
	return event
}

// writeAuditLines ends a run that has some. No lock is held.
func (c *Runner) writeAuditLines() {
	for _, line := range c.auditLines {
		line.event.Msg(line.message)
	}
	if c.omittedLines > 0 {
		c.engine.logger.Warn().Str("client", c.session.address()).Str("user", c.session.userName()).Int("omitted", c.omittedLines).
			Msg("a client did more at once than is logged")
	}
	c.auditLines = nil
	c.omittedLines = 0
}

// noteRefusedLogin names the user in the server's log only if there is one: people type passwords in its place.
func (c *Runner) noteRefusedLogin(name []byte, exists bool) {
	shown := "(unknown)"
	if exists {
		shown = string(name)
	}
	c.logLater(&c.engine.loginLogger, zerolog.WarnLevel, "refused a login").Str("user", shown)
	c.logRefusal(acl.Refusal{Reason: "auth", Context: c.session.context(), Object: "AUTH", User: string(clip(name))})
}

// noteDenial puts a refusal of admit's in ACL LOG, if it was for lack of a right.
func (c *Runner) noteDenial(refusal error, context string) {
	if d, ok := errors.AsType[*denial](refusal); ok {
		c.logRefusal(acl.Refusal{Reason: d.reason, Context: context, Object: d.object, User: d.user})
	}
}

// context says where a client's own command stands, as ACL LOG does.
func (s *Session) context() string {
	if s.multi != nil {
		return "multi"
	}
	return "toplevel"
}

func (c *Runner) logRefusal(r acl.Refusal) {
	s := c.session
	s.publish(c.now)
	client := s.describe(c.now)
	c.engine.refusals.Add(r, client[:len(client)-1], time.Now())
}
