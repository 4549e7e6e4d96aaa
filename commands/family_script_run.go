package commands

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/commands/internal/script"
	"winnow/internal/resp"
	"winnow/store"
)

// These limits are parts of maxmemory-clients, within the bounds given here.
const (
	minScriptMemory, maxScriptMemory = 256 << 10, 128 << 20
	minScriptCache, maxScriptCache   = 32 << 10, 32 << 20
)

const (
	// freeScriptRecords is how many bytes of records a script may make, beyond the
	// size of its arguments, before they count toward maxmemory.
	freeScriptRecords = 2 << 20
	// maxScriptRecords bounds what a script adds to the one piece that its transaction logs.
	maxScriptRecords = 256 << 20
	// longScript is the time past which a script is followed by afterLongScript.
	longScript = 100 * time.Millisecond
	// maxScriptMessages is how many messages of redis.log are kept for one script.
	maxScriptMessages = 64
	// maxIdleScriptReply is the most room for a command's reply that is kept from call to call.
	maxIdleScriptReply = 64 << 10
)

// scripts is what the clients of an engine share in order to run scripts.
//
// One script runs at a time, and takes these steps.
//
//  1. It takes the turn, while it holds no shard.
//  2. It begins a transaction with the shards of the keys that it has declared.
//  3. Each command that it calls is admitted like any other, and the transaction is
//     extended to that command's shards. The turn is what makes that safe: see store.Tx.Extend.
//  4. It gives up the turn, and then ends the transaction, whose records are logged as one piece.
//
// In a transaction that has scripts, EXEC takes the first two steps and the last,
// and the scripts share one time limit. So a script holds up only other scripts and
// those who need its shards. The cache and SCRIPT KILL never wait for the turn.
type scripts struct {
	cache  script.Cache
	closed atomic.Bool // no further script may run

	turn    sync.Mutex // guards the rest, apart from Machine.Kill
	machine script.Machine
	server  scriptServer
	timed   bool // a script has started the clock in this turn
}

const errScriptsStopped replyError = "ERR the server is stopping, and runs no more scripts"

// takeTurn waits for the turn. If it returns an error, the caller does not have it.
func (s *scripts) takeTurn() error {
	s.turn.Lock()
	if s.closed.Load() {
		s.turn.Unlock()
		return errScriptsStopped
	}
	s.timed = false
	return nil
}

// A stoppingHost is a Host that answers the commands that it has read before it stops.
type stoppingHost interface{ Stopping() bool }

// afterLongScript lets the script's reply be sent, and keeps a queue of such scripts from delaying a stop.
func (c *Runner) afterLongScript() {
	c.endsRun = true
	if host, ok := c.engine.host.(stoppingHost); ok && host.Stopping() {
		c.engine.scripts.closed.Store(true)
	}
}

func (s *scripts) endTurn() { s.turn.Unlock() }

func (e *Engine) scriptMemoryLimit() int {
	return e.partOfClientsMemory(4, minScriptMemory, maxScriptMemory)
}
func (e *Engine) scriptCacheLimit() int {
	return e.partOfClientsMemory(8, minScriptCache, maxScriptCache)
}

func (e *Engine) partOfClientsMemory(divisor, least, most int64) int {
	all := e.host.Config().MaxMemoryClients
	if all == 0 {
		return int(most)
	}
	return int(min(max(all/divisor, least), most))
}

// runScript runs a script for the command in args, and writes its reply. It returns an error only if the script did not start.
func (c *Runner) runScript(s *script.Script, args, keys, rest [][]byte) error {
	if s.NoCluster && c.service != nil {
		return errNoClusterScript
	}
	shared := &c.engine.scripts
	cmd := c.cmd
	if !c.inExec {
		var locks store.Locks
		c.cover(&locks, cmd, args)
		if err := shared.takeTurn(); err != nil {
			return err
		}
		c.tx.Lock(locks, cmd.is(writes))
		if c.slotsChanged() {
			shared.endTurn()
			c.tx.Unlock()
			return errRunAgain
		}
	}
	server := &shared.server
	server.begin(c, args, s.ReadOnly || !cmd.is(writes))
	db := c.session.db
	err := shared.machine.Run(script.Job{
		Script: s, Keys: keys, Args: rest, Server: server,
		MaxMemory: server.maxMemory, TimeLimit: c.engine.host.Config().ScriptTimeLimit, SharesTime: shared.timed,
	}, &c.out)
	shared.timed = true
	c.session.db = db
	c.cmd = cmd
	messages := server.end()
	if c.engine.uptime()-c.now > longScript {
		c.afterLongScript()
	}
	if !c.inExec {
		shared.endTurn()
		c.tx.Unlock()
	}

	if err != nil {
		cmd.stats.CountFailure()
		c.engine.totals.CountError("ERR") // a script could make up codes without end
		c.out.Error(err.Error())
	}
	if messages != nil {
		c.logScriptMessages(s, messages)
	}
	return nil
}

// A scriptServer is what the running script calls commands through.
type scriptServer struct {
	c           *Runner
	readOnly    bool
	maxMemory   int
	freeRecords int // as in store.Tx.ChargeRecords
	maxRecords  int
	messages    []scriptMessage
	slots       slotUse // with cluster-enabled, those that it has declared or used

	// These are the bytes that the client pays for: the script's values, and the reply being written.
	valueBytes, replyBytes int
	refused                bool // the client could not pay, and will be disconnected

	reply       []byte
	affordReply func(bytes int) bool // growReply, kept because taking a method's value allocates
}

type scriptMessage struct {
	level int
	text  string
}

func (s *scriptServer) begin(c *Runner, args [][]byte, readOnly bool) {
	if s.affordReply == nil {
		s.affordReply = s.growReply
	}
	s.c = c
	s.readOnly = readOnly
	s.maxMemory = c.engine.scriptMemoryLimit()
	s.maxRecords = c.tx.RecordBytes() + maxScriptRecords
	s.freeRecords = freeScriptRecords
	if c.inExec {
		s.slots = c.session.multi.slots
		s.freeRecords = c.session.multi.freeRecords()
		s.maxRecords = s.freeRecords + maxScriptRecords
		return
	}
	if c.service != nil {
		s.slots.add(c.cmd, args)
	}
	for _, arg := range args {
		s.freeRecords += len(arg)
	}
}

func (s *scriptServer) end() []scriptMessage {
	if s.refused {
		s.c.out.Overflow()
	}
	messages := s.messages
	*s = scriptServer{reply: s.reply, affordReply: s.affordReply}
	return messages
}

// Afford implements script.Server.
func (s *scriptServer) Afford(bytes int) bool {
	s.valueBytes = bytes
	return s.pay()
}

func (s *scriptServer) growReply(bytes int) bool {
	s.replyBytes += bytes
	return s.replyBytes <= s.maxMemory && s.pay()
}

func (s *scriptServer) pay() bool {
	paid := s.c.affordScratch(s.valueBytes + s.replyBytes)
	s.refused = s.refused || !paid
	return paid
}

// Call implements script.Server.
func (s *scriptServer) Call(args [][]byte, v3 bool) []byte {
	c := s.c
	clientReplies := c.out
	c.out = resp.Writer{Buf: s.reply[:0], V3: v3, Afford: s.affordReply}
	s.replyBytes = 0
	cmd, err := s.admit(args)
	c.cmd = cmd
	if err == nil {
		s.replyBytes = cmd.scratchFor(args)
		if s.pay() {
			s.run(cmd, args)
		}
	} else {
		c.writeError(err)
	}
	reply := c.out
	c.out = clientReplies
	if reply.Overflowed {
		s.refused = s.refused || s.replyBytes <= s.maxMemory // then it was not the script's own limit
		return nil
	}
	if cap(reply.Buf) <= maxIdleScriptReply {
		s.reply = reply.Buf
	}
	return reply.Buf
}

// admit returns the command that a script calls, and why it may not run, if it may not.
func (s *scriptServer) admit(args [][]byte) (*command, error) {
	c := s.c
	cmd, err := c.resolve(args)
	switch {
	case cmd == nil:
		return nil, fmt.Errorf("Unknown Redis command called from script: winnow has no '%s'", clip(args[0]))
	case err != nil:
		err = fmt.Errorf("Wrong number of args calling Redis command from script: '%s'", cmd.name)
	case !cmd.runsInScripts():
		err = fmt.Errorf("This Redis command is not allowed from script: '%s'", cmd.name)
	case cmd.is(writes) && s.readOnly:
		err = errors.New("Write commands are not allowed from read-only scripts.")
	default:
		err = c.admitAnywhere(cmd, args)
	}
	if err != nil {
		cmd.stats.CountRejection()
		c.noteDenial(err, "lua")
	}
	if d, isDenial := errors.AsType[*denial](err); isDenial {
		err = errors.New("ACL failure in script: " + d.summary())
	}
	return cmd, err
}

// runsInScripts reports whether a script may call a command. Any that is not on
// the keys might wait, or change the session, so the few that do neither are named.
func (cmd *command) runsInScripts() bool {
	if cmd.is(reads | writes) {
		return !cmd.is(runsScript | notInMulti | admin)
	}
	switch cmd.name {
	case "ping", "echo", "select", "time", "info", "lastsave", "cluster|keyslot":
		return true
	}
	return false
}

// run takes a command's shards and runs it.
func (s *scriptServer) run(cmd *command, args [][]byte) {
	c := s.c
	var locks store.Locks
	c.cover(&locks, cmd, args)
	c.tx.Extend(locks)
	start := c.engine.uptime()
	c.failed = false
	err := s.roomForRecords(cmd)
	if err == nil && c.service != nil {
		err = s.admitScriptSlots(cmd, args)
	}
	switch {
	case err != nil:
	case cmd.each != nil:
		err = cmd.each(c, args[1], args[2:])
	default:
		err = cmd.run(c, args)
	}
	if err != nil {
		c.fail(err)
	}
	if c.engine.monitors.Watched() {
		c.showFrom("lua", args)
	}
	if c.session.tracking != nil && cmd.is(reads) {
		c.track(cmd, args)
	}
	c.counts.CountCalls(cmd.stats, 1, c.engine.uptime()-start)
}

// roomForRecords returns why the script may make no more records. Unlike a
// transaction, a script can repeat a command without end, so every write is asked about.
func (s *scriptServer) roomForRecords(cmd *command) error {
	if !cmd.is(writes) {
		return nil
	}
	if s.c.tx.RecordBytes() > s.maxRecords {
		return errors.New("a script's changes may take at most 256 MiB in the log")
	}
	return s.c.tx.ChargeRecords(s.freeRecords)
}

// Log implements script.Server. The messages wait, since writing them may block and the script holds shards.
func (s *scriptServer) Log(level int, text string) {
	if len(s.messages) < maxScriptMessages {
		s.messages = append(s.messages, scriptMessage{level, text})
	}
}

// A loggingHost is a Host that has a log for messages.
type loggingHost interface{ Logger() *zerolog.Logger }

func (c *Runner) logScriptMessages(s *script.Script, messages []scriptMessage) {
	host, ok := c.engine.host.(loggingHost)
	if !ok {
		return
	}
	levels := [...]zerolog.Level{zerolog.DebugLevel, zerolog.DebugLevel, zerolog.InfoLevel, zerolog.WarnLevel}
	for _, m := range messages {
		host.Logger().WithLevel(levels[m.level]).Bytes("script", s.SHA[:]).Str("text", m.text).Msg("a script logged a message")
	}
}
