package commands

import (
	"time"

	"github.com/rs/zerolog"

	"winnow/commands/internal/monitor"
)

const errMonitorUsesKeys replyError = "ERR Replica can't interact with the keyspace" // Redis takes a monitor for a replica

// A monitorConn is a Conn that is closed when it is idle, unless it waits for commands to be shown.
type monitorConn interface{ SetMonitoring(monitoring bool) }

func startMonitor(c *Runner, _ [][]byte) error {
	s := c.session
	if !s.monitoring {
		s.setMonitoring(true)
		c.engine.monitors.Add(s.id, s.conn)
		c.audit("a client began to monitor commands")
	}
	c.out.OK()
	// A change of users that came since this run began did not see the session among the monitors.
	c.followUsers()
	if s.user == nil || !s.user.MayRun(c.cmd.index, nil) {
		s.stopMonitor()
		c.hangUp = true
	}
	return nil
}

func (s *Session) stopMonitor() {
	if s.monitoring {
		s.engine.monitors.Remove(s.id)
		s.setMonitoring(false)
	}
}

func (s *Session) setMonitoring(monitoring bool) {
	s.monitoring = monitoring
	if conn, ok := s.conn.(monitorConn); ok {
		conn.SetMonitoring(monitoring)
	}
}

// show tells the monitors of a command, or of a step that stands for several. As in Redis, it
// leaves out the commands for operators. Those and the secret ones are all that can hold a password.
func (c *Runner) show(cmd *command, args [][]byte) {
	switch {
	case cmd.is(admin), c.session.isPreparedByMember(cmd):
	case cmd.is(secret):
		c.showLine(append([][]byte{args[0]}, redactions[:min(len(args)-1, len(redactions))]...))
	case cmd.each != nil:
		for _, item := range args[2:] {
			c.showLine([][]byte{args[0], args[1], item})
		}
	default:
		c.showLine(args)
	}
}

// showForwarded shows a transaction that goes to the leader, and its EXEC.
func (c *Runner) showForwarded(t *transaction) {
	for args := range t.queue.All() {
		c.show(c.resolveQueued(args), args)
	}
	c.showLine([][]byte{[]byte("EXEC")})
}

var redactions = [][]byte{[]byte("(redacted)"), []byte("(redacted)")}

func (c *Runner) showLine(args [][]byte) { c.showFrom(c.session.address(), args) }

func (c *Runner) showFrom(client string, args [][]byte) {
	c.hasShown = true
	line := monitor.Line(time.Now(), c.session.db, client, args)
	if closed := c.engine.monitors.Show(line, c.engine.trackerLimit()); closed > 0 {
		c.logLater(&c.engine.logger, zerolog.WarnLevel, "closing monitors that have not kept up with a client's commands").Int("monitors", closed)
	}
}

// tellOthers ends a run, once no lock is held, with what it has for monitors and for the log.
func (c *Runner) tellOthers() {
	if c.hasShown {
		c.hasShown = false
		c.engine.monitors.Flush()
	}
	if c.auditLines != nil {
		c.writeAuditLines()
	}
}
