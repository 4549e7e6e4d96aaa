package server

import (
	"winnow/commands"
	"winnow/internal/resp"
	"winnow/internal/spare"
)

// This file decides where a connection's input is read to, and keeps what a run leaves of it.
//
// Most input is read to a worker's buffer, after a copy of the start of a command
// that the last read left incomplete. A large command stays in a buffer of the
// connection's own, which grows as the bytes arrive. The connection gives that buffer
// up as soon as the command has run, but asks for it again for its next read. So a
// client that sends large commands one after another is read without copying.

const (
	// readSize is the size of a worker's buffer.
	readSize = 64 << 10
	// smallInput is the longest incomplete command that is copied to a worker's
	// buffer for each read. A longer one stays where it is, and is read into.
	smallInput = readSize / 2
	// maxRead is the most that is read from one connection before the next has its turn.
	maxRead = 4 * readSize
)

// pending returns the input that has been kept.
func (c *conn) pending() []byte {
	if c.input == nil {
		return nil
	}
	return c.input.Bytes
}

// space returns the input so far, with room for at least smallInput bytes after it.
// The result, with whatever has been read into it, must be given to run or to keep.
func (c *conn) space(w *worker) []byte {
	have := len(c.pending())
	switch {
	case have <= smallInput:
		expected := c.findExpected()
		if expected == nil {
			return append(w.buf[:0], c.pending()...)
		}
		c.moveInput(expected, c.pending())
	case cap(c.pending())-have < smallInput:
		// Memory follows the bytes that have arrived, never a length that was declared.
		size := spare.SizeFor(min(2*have, resp.MaxCommand) + readSize)
		c.charge(size)
		if !c.server.makeRoom(c) {
			c.noteEviction(overBudget)
			c.keep(nil)
			c.answer(commands.Outcome{Replies: []byte(errClientMemory), HangUp: true})
			return w.buf[:0]
		}
		c.moveInput(spare.Get(size), c.pending())
	}
	in := c.pending()
	return in[:have:min(cap(in), have+maxRead)]
}

// findExpected returns a buffer like the one that the last commands needed. It
// returns nil if that would take new memory, or bring the clients near their limit.
func (c *conn) findExpected() *spare.Buffer {
	if c.expected == 0 {
		return nil
	}
	limit := c.server.config.Load().MaxMemoryClients
	if limit != 0 && c.server.clients.buffered.Load()+int64(c.expected) > limit/2 {
		return nil
	}
	return spare.Find(c.expected)
}

// expectLike notes that commands have been run from an input of that many bytes.
func (c *conn) expectLike(input int) {
	c.expected = 0
	if size := cap(c.pending()); input > readSize && input > size/4 {
		c.expected = size
	}
}

// keep saves the end of the input that has not been run.
func (c *conn) keep(rest []byte) {
	own := c.pending()[:cap(c.pending())]
	switch {
	case len(rest) == 0:
		c.input.Free()
		c.input = nil
	case len(rest) > smallInput && len(own) > 0 && &rest[0] == &own[0]:
		c.input.Bytes = own[:len(rest)]
	case len(rest) <= len(own) && len(own) <= readSize:
		c.input.Bytes = own[:copy(own, rest)]
	default:
		c.moveInput(spare.Get(len(rest)), rest)
	}
	c.charge(cap(c.pending()))
}

// moveInput copies input to a buffer, which takes the place of the connection's own.
func (c *conn) moveInput(to *spare.Buffer, input []byte) {
	to.Bytes = append(to.Bytes, input...)
	c.input.Free()
	c.input = to
}
