package server

import "winnow/commands"

// batchInput is how much input may be served before the replies that wait are
// sent. Much less costs more writes and wakings; much more leaves clients idle.
const batchInput = 48 << 10

// A replyBatch is the replies of several sockets, which leave together. That
// wakes their clients less often, and lets them share one write to the log.
type replyBatch struct {
	waiting []waitingSocket
	replies []byte // copied, since a runner reuses its buffer for the next socket
	input   int    // bytes of requests that they answer
}

type waitingSocket struct {
	sock    *socket
	outcome commands.Outcome
	end     int // of its replies in the batch's
}

func (b *replyBatch) add(sock *socket, t turn) {
	b.replies = append(b.replies, t.Replies...)
	b.input += t.read
	b.waiting = append(b.waiting, waitingSocket{sock, t.Outcome, len(b.replies)})
}

// due reports whether the replies should be sent now.
func (b *replyBatch) due(endOfRound bool) bool {
	return len(b.waiting) > 0 && (endOfRound || b.input >= batchInput)
}

// takeBatch returns the batch at one of the loop's fields, and leaves an empty one there.
func (l *loop) takeBatch(field **replyBatch) *replyBatch {
	b := *field
	if l.spare == nil {
		l.spare = new(replyBatch)
	}
	*field = l.spare
	l.spare = nil
	return b
}

// answerWriters leaves a commit that is sure to be slow to another goroutine, so that readers go on.
func (l *loop) answerWriters() {
	b := l.takeBatch(&l.writers)
	if !l.server.commitsAreSlow() {
		l.answer(b)
		return
	}
	l.running.Go(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.answer(b)
	})
}

// answer sends a batch's replies and releases its sockets. The first commit writes the log for them all.
func (l *loop) answer(b *replyBatch) {
	l.mu.Unlock()
	start := 0
	for _, w := range b.waiting {
		w.outcome.Replies = b.replies[start:w.end]
		w.sock.conn.answer(w.outcome)
		start = w.end
	}
	l.mu.Lock()
	for _, w := range b.waiting {
		l.release(w.sock)
	}
	clear(b.waiting)
	if cap(b.replies) <= 4*readSize {
		*b = replyBatch{waiting: b.waiting[:0], replies: b.replies[:0]}
		l.spare = b
	}
}
