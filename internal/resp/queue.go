package resp

import (
	"iter"

	"github.com/tidwall/redcon"
)

// maxQueueChunk is the size up to which a queue's chunks double.
const maxQueueChunk = 1 << 20

// A Queue holds commands for later. It owns copies of their bytes, in chunks so
// that a long queue is never copied to grow.
type Queue struct {
	chunks [][]byte
	size   int
}

// Add appends a command.
func (q *Queue) Add(args [][]byte) {
	need := maxLengthLine
	for _, arg := range args {
		need += len("$67108864\r\n\r\n") + len(arg)
	}
	if last := len(q.chunks) - 1; last < 0 || cap(q.chunks[last])-len(q.chunks[last]) < need {
		if last >= 0 && len(q.chunks[last]) < cap(q.chunks[last])/2 {
			q.chunks[last] = append([]byte(nil), q.chunks[last]...)
		}
		q.chunks = append(q.chunks, make([]byte, 0, max(need, min(q.size+256, maxQueueChunk))))
	}
	chunk := &q.chunks[len(q.chunks)-1]
	before := len(*chunk)
	*chunk = redcon.AppendArray(*chunk, len(args))
	for _, arg := range args {
		*chunk = redcon.AppendBulk(*chunk, arg)
	}
	q.size += len(*chunk) - before
}

// Len returns the bytes of the commands held.
func (q *Queue) Len() int { return q.size }

// All yields the index and the arguments of each command, and removes none.
// The slice of arguments is reused from one command to the next.
func (q *Queue) All() iter.Seq2[int, [][]byte] {
	return func(yield func(int, [][]byte) bool) {
		var args [][]byte
		index := 0
		for _, rest := range q.chunks {
			for len(rest) > 0 {
				_, args, _, rest, _ = redcon.ReadNextCommand(rest, args) // Add wrote it, so it is well-formed
				if !yield(index, args) {
					return
				}
				index++
			}
		}
	}
}

// Next removes the first command, and appends its arguments to args[:0].
func (q *Queue) Next(args [][]byte) [][]byte {
	_, args, _, rest, _ := redcon.ReadNextCommand(q.chunks[0], args) // Add wrote it
	q.size -= len(q.chunks[0]) - len(rest)
	q.chunks[0] = rest
	if len(rest) == 0 {
		q.chunks = q.chunks[1:]
	}
	return args
}
