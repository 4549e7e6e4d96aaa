package commands

import "math"

// This file charges to a client the memory that its commands take while they run.
// There are three kinds, and each is charged before it is taken or as it grows:
//
//   - A reply is charged by resp.Writer. So a command that lists many things
//     writes each one as it finds it, and gathers no list.
//   - What a command keeps for each argument is charged before it runs, from its
//     row in the catalog. A write therefore never has to stop halfway.
//   - Anything else that a read needs, it asks for with affordScratch.
//
// A client that is refused is disconnected, as it is for replies left unread.

const (
	// argumentOverhead is the scratch space for any argument: its slice, its answer and its hash in the log.
	argumentOverhead = 24 + 1 + 8
	// freeScratch is how much scratch space is too little to be worth charging.
	freeScratch = 512 << 10

	// These are values for command.scratch. They allow for a slice or a map that grows as it fills.
	perNumber = 16 // the command parses its arguments into numbers
	perSource = 64 // the command looks up all its keys before it uses any

	// maxTrackerBytes bounds the tracker's notes of which client has read which key.
	maxTrackerBytes = 64 << 20
	minTrackerBytes = 32 << 10
)

// scratchFor returns about how much memory a command takes for its arguments while it runs.
func (cmd *command) scratchFor(args [][]byte) int {
	return (argumentOverhead + cmd.scratch) * len(args)
}

// affordScratch charges memory that the running command is about to take, and
// is done with when it ends. If it reports false, the connection will be closed:
// the command must then return at once, and need write no reply.
//
// Commands run one after another, so a run is charged only for the largest.
func (c *Runner) affordScratch(bytes int) bool {
	if bytes <= c.scratchPaid {
		return true
	}
	more := bytes - c.scratchPaid
	c.scratchPaid = bytes
	return c.afford(more)
}

// afford charges more bytes to the client, along with whatever its session now
// holds. If that is refused, it throws the replies away and reports false.
func (c *Runner) afford(more int) bool {
	if !c.session.afford(more) {
		c.out.Overflow()
	}
	return !c.out.Overflowed
}

// trackerLimit returns how many bytes the tracker may use. Its notes are shared
// by all clients and cannot be charged to one, so they keep to a part of the limit for all.
func (e *Engine) trackerLimit() int {
	all := e.host.Config().MaxMemoryClients
	if all == 0 {
		return maxTrackerBytes
	}
	return int(min(max(all/4, minTrackerBytes), maxTrackerBytes))
}

// dumpsLimit is like trackerLimit, for the dumps in progress, which outlast their connections.
func (e *Engine) dumpsLimit() int64 {
	all := e.host.Config().MaxMemoryClients
	if all == 0 {
		return math.MaxInt64
	}
	return all / 4
}

// SharedBytes returns the memory that is held for clients but belongs to none of
// them: the tracker's notes, the dumps in progress and the cached scripts. It counts toward maxmemory-clients.
func (e *Engine) SharedBytes() int64 {
	return e.tracker.Bytes() + e.dumps.Bytes() + e.scripts.cache.Bytes()
}
