package slab

import "slices"

// ChunkWords is how much a View copies at a time: 256 KiB.
const ChunkWords = 1 << 15

// maxNotes is the number of noted words at which a copy of the chunk is smaller.
const maxNotes = ChunkWords / 2

// A View reads a slab from start to end while its owner goes on changing it, or
// frees it. A slab has one View at a time, whose methods must run neither during
// a write nor during each other.
type View struct {
	slab *Slab
	next int // the first chunk not yet read
}

// View returns a view that sees later writes until it is frozen.
func (s *Slab) View() *View {
	s.region.retain()
	return &View{slab: s}
}

// Freeze hides from the view every write from now on.
func (v *View) Freeze() {
	if s := v.slab; s != nil && s.undo == nil {
		s.undo = &undo{view: v, tally: s.Tally, chunks: make([]oldChunk, (s.Len()+ChunkWords-1)/ChunkWords)}
	}
}

// Next copies the next chunk into buf, which must hold ChunkWords, and returns
// the part that it filled: none after the last chunk.
func (v *View) Next(buf []uint64) []uint64 {
	words := chunkOf(v.slab.words, v.next)
	buf = buf[:copy(buf, words)]
	if u := v.slab.undo; u != nil && len(buf) > 0 {
		u.chunks[v.next].restore(buf)
		u.chunks[v.next] = oldChunk{}
	}
	v.next++
	return buf
}

// Close ends the view and returns the slab's Tally as the view sees it.
func (v *View) Close() (tally uint64) {
	s := v.slab
	if tally = s.Tally; s.undo != nil {
		tally = s.undo.tally
	}
	v.slab, s.undo = nil, nil
	s.region.release()
	return tally
}

func chunkOf(words []uint64, chunk int) []uint64 {
	from := min(chunk*ChunkWords, len(words))
	return words[from:min(from+ChunkWords, len(words))]
}

// An undo keeps what writes replaced in the chunks that a view has yet to read.
// Writes to a hashed table scatter, so copying each page that they touch would
// soon double its memory; a note costs ten bytes.
type undo struct {
	view   *View
	tally  uint64
	chunks []oldChunk
}

// An oldChunk is either notes, oldest first, or a whole copy.
type oldChunk struct {
	offsets []uint16
	words   []uint64
	whole   bool
}

func (u *undo) note(words []uint64, i int) {
	chunk := i / ChunkWords
	switch c := &u.chunks[chunk]; {
	case chunk < u.view.next || c.whole:
	case len(c.offsets) == maxNotes:
		c.keepWhole(chunkOf(words, chunk))
	default:
		c.offsets, c.words = append(c.offsets, uint16(i%ChunkWords)), append(c.words, words[i])
	}
}

func (u *undo) noteRange(words []uint64, from, to int) {
	if to-from < maxNotes {
		for i := from; i < to; i++ {
			u.note(words, i)
		}
		return
	}
	for chunk := max(from/ChunkWords, u.view.next); chunk*ChunkWords < to; chunk++ {
		if c := &u.chunks[chunk]; !c.whole {
			c.keepWhole(chunkOf(words, chunk))
		}
	}
}

func (c *oldChunk) keepWhole(current []uint64) {
	old := slices.Clone(current)
	c.restore(old)
	*c = oldChunk{words: old, whole: true}
}

// restore turns a copy of the chunk as it is into the chunk as it was.
func (c *oldChunk) restore(words []uint64) {
	if c.whole {
		copy(words, c.words)
	}
	for i, offset := range slices.Backward(c.offsets) {
		words[offset] = c.words[i]
	}
}
