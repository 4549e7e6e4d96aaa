package resp

import (
	"iter"
	"math/bits"

	"winnow/internal/spare"
)

const (
	// maxQueueChunk is the size up to which a queue's chunks double.
	maxQueueChunk = 1 << 20
	// maxIdleChunks is the longest list of chunks whose memory an empty queue keeps.
	maxIdleChunks = 32
)

// A Queue holds commands for later. It owns copies of their frames, in chunks so
// that a long queue is never copied to grow. No frame spans two chunks.
type Queue struct {
	chunks []*spare.Buffer
	size   int
}

// Add appends a command.
func (q *Queue) Add(args [][]byte) {
	need := maxLengthLine
	for _, arg := range args {
		need += len("$67108864\r\n\r\n") + len(arg)
	}
	chunk := q.chunkWithRoom(need)
	before := len(chunk.Bytes)
	chunk.Bytes = AppendCommand(chunk.Bytes, args...)
	q.size += len(chunk.Bytes) - before
}

// AddFrames appends whole commands that came as arrays, and that this package has parsed.
func (q *Queue) AddFrames(frames []byte) {
	chunk := q.chunkWithRoom(len(frames))
	chunk.Bytes = append(chunk.Bytes, frames...)
	q.size += len(frames)
}

func (q *Queue) chunkWithRoom(need int) *spare.Buffer {
	if len(q.chunks) > 0 {
		last := q.chunks[len(q.chunks)-1]
		if cap(last.Bytes)-len(last.Bytes) >= need {
			return last
		}
		q.shrinkLastChunk()
	}
	doubled := 1 << bits.Len(uint(q.size+need))
	chunk := spare.Get(max(need, min(doubled, maxQueueChunk)))
	q.chunks = append(q.chunks, chunk)
	return chunk
}

// shrinkLastChunk keeps the queue's memory near its length, when a chunk is left half empty.
func (q *Queue) shrinkLastChunk() {
	last := q.chunks[len(q.chunks)-1]
	if spare.SizeFor(len(last.Bytes)) >= cap(last.Bytes)/2 {
		return
	}
	smaller := spare.Get(len(last.Bytes))
	smaller.Bytes = append(smaller.Bytes, last.Bytes...)
	q.chunks[len(q.chunks)-1] = smaller
	last.Free()
}

// Len returns the bytes of the commands held.
func (q *Queue) Len() int { return q.size }

// Frames yields the commands in order, as runs of whole frames for Split.
func (q *Queue) Frames() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for _, chunk := range q.chunks {
			if !yield(chunk.Bytes) {
				return
			}
		}
	}
}

// All yields the arguments of each command. Their slice is reused from one command to the next.
func (q *Queue) All() iter.Seq[[][]byte] {
	return func(yield func([][]byte) bool) {
		var args [][]byte
		for frames := range q.Frames() {
			for len(frames) > 0 {
				var size int
				args, size = Split(frames, args)
				frames = frames[size:]
				if !yield(args) {
					return
				}
			}
		}
	}
}

// Reset empties the queue. Nothing may use its commands' bytes afterwards.
func (q *Queue) Reset() {
	for _, chunk := range q.chunks {
		chunk.Free()
	}
	clear(q.chunks)
	*q = Queue{chunks: q.chunks[:0]}
	if cap(q.chunks) > maxIdleChunks {
		q.chunks = nil
	}
}
