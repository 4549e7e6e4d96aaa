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
		u.forget(&u.chunks[v.next])
	}
	v.next++
	return buf
}

// Close ends the view and returns the slab's Tally as the view sees it.
func (v *View) Close() (tally uint64) {
	s := v.slab
	tally = s.Tally
	if s.undo != nil {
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
// soon double its memory; a note costs eleven bytes.
type undo struct {
	view   *View
	tally  uint64
	chunks []oldChunk
	spare  *notes // from chunks that have been read
}

// An oldChunk is either notes or a whole copy.
type oldChunk struct {
	newest *notes
	count  int
	whole  []uint64
}

// blockNotes makes a block of notes fill 256 bytes. Blocks are reused, where
// growing slices would leave the collector twice their size in garbage.
const blockNotes = 24

type notes struct {
	older   *notes
	offsets [blockNotes]uint16
	words   [blockNotes]uint64
}

func (u *undo) note(words []uint64, i int) {
	chunk := i / ChunkWords
	switch c := &u.chunks[chunk]; {
	case chunk < u.view.next || c.whole != nil:
	case c.count == maxNotes:
		u.keepWhole(c, chunkOf(words, chunk))
	default:
		at := c.count % blockNotes
		if at == 0 {
			c.newest = u.newBlock(c.newest)
		}
		c.newest.offsets[at], c.newest.words[at] = uint16(i%ChunkWords), words[i]
		c.count++
	}
}

func (u *undo) newBlock(older *notes) *notes {
	b := u.spare
	if b == nil {
		return &notes{older: older}
	}
	u.spare, b.older = b.older, older
	return b
}

func (u *undo) forget(c *oldChunk) {
	for b := c.newest; b != nil; b = c.newest {
		c.newest, b.older, u.spare = b.older, u.spare, b
	}
	*c = oldChunk{}
}

func (u *undo) noteRange(words []uint64, from, to int) {
	if to-from < maxNotes {
		for i := from; i < to; i++ {
			u.note(words, i)
		}
		return
	}
	for chunk := max(from/ChunkWords, u.view.next); chunk*ChunkWords < to; chunk++ {
		if c := &u.chunks[chunk]; c.whole == nil {
			u.keepWhole(c, chunkOf(words, chunk))
		}
	}
}

func (u *undo) keepWhole(c *oldChunk, current []uint64) {
	old := slices.Clone(current)
	c.restore(old)
	u.forget(c)
	c.whole = old
}

// restore turns a copy of the chunk as it is into the chunk as it was.
func (c *oldChunk) restore(words []uint64) {
	copy(words, c.whole)
	for b, n := c.newest, c.count-1; n >= 0; n-- {
		at := n % blockNotes
		words[b.offsets[at]] = b.words[at]
		if at == 0 {
			b = b.older
		}
	}
}
