package slab

import (
	"slices"
	"sync"
)

// ChunkWords is how much a View copies at a time: 256 KiB.
const ChunkWords = 1 << 15

// A View reads a slab from start to end, a chunk at a time, while the slab's
// owner goes on changing it, or frees it.
//
// A new view sees every write. Once it is frozen, a write to a chunk that the
// view has yet to read first saves the old word in a note. Next copies the chunk
// as it is, and then applies its notes from the newest to the oldest, which
// gives the chunk as it was at the freeze. Writes to a hashed table scatter, so
// copying each page that they touch would soon double its memory, while a note
// costs eleven bytes. When a chunk's notes would outgrow the chunk, one copy of
// it takes their place. A view therefore never holds more than the slab's size.
//
// A slab has one View at a time. The owner's lock guards the view as well: writes
// hold it exclusively, and the view's methods must run neither during a write
// nor during each other. Only Pool.Free may run at any time. Once the slab is
// freed there are no more writes, and a Backlog that gives way may close the view
// from any goroutine. mu is for that case alone, and is taken before the backlog's.
type View struct {
	mu   sync.Mutex
	slab *Slab // nil once the view is closed
	next int   // the first chunk not yet read
	undo *undo // set while it is frozen

	// These are set if the view belongs to a Backlog.
	backlog *Backlog
	onHold  func() // called when the view first holds memory of its own
	holding bool   // onHold has been called for a note or a copy
	freed   bool   // the slab has been freed; guarded by backlog.mu
}

// View returns a view that sees later writes until it is frozen.
func (s *Slab) View() *View {
	s.region.retain()
	return &View{slab: s}
}

// Freeze hides from the view every write from now on.
func (v *View) Freeze() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.slab == nil || v.undo != nil {
		return
	}
	v.undo = &undo{holder: v, tally: v.slab.Tally, unread: v.next}
	undoLinks.Lock()
	defer undoLinks.Unlock()
	v.slab.link(v.undo)
}

// Next copies the next chunk into buf, which must hold ChunkWords, and returns
// the part that it filled: none after the last chunk, or if the view is closed.
func (v *View) Next(buf []uint64) []uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.slab == nil {
		return nil
	}
	n := copy(buf, chunkOf(v.slab.words, v.next))
	if u := v.undo; u != nil {
		if v.next < len(u.chunks) {
			u.chunks[v.next].restore(buf[:n])
		}
		u.pass(v.next + 1)
	}
	v.next++
	return buf[:n]
}

// Close ends the view and returns the slab's Tally as the view sees it. A second call does nothing.
func (v *View) Close() (tally uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := v.slab
	if s == nil {
		return 0
	}
	tally = s.Tally
	if u := v.undo; u != nil {
		tally = u.tally
		u.pass(len(u.chunks))
		undoLinks.Lock()
		s.unlink(u)
		undoLinks.Unlock()
		v.undo = nil
	}
	v.backlog.remove(v)
	v.slab = nil
	s.region.release()
	return tally
}

// hold implements holder.
func (v *View) hold(bytes int64) bool {
	if v.backlog == nil {
		return true
	}
	if !v.holding {
		v.holding = true
		v.onHold()
	}
	return v.backlog.Take(bytes)
}

// give implements holder.
func (v *View) give(bytes int64) {
	if v.backlog != nil {
		v.backlog.Give(bytes)
	}
}

func chunkOf(words []uint64, chunk int) []uint64 {
	from := min(chunk*ChunkWords, len(words))
	return words[from:min(from+ChunkWords, len(words))]
}

// A holder is a reader that an undo serves. It answers for the memory of the notes and copies.
type holder interface {
	// hold counts bytes, and reports false if they must not be taken.
	hold(bytes int64) bool
	give(bytes int64)
}

// An undo keeps what writes replaced in the chunks that one reader has yet to read.
type undo struct {
	holder holder
	frozen *Frozen // the holder, unless that is a View
	older  *undo   // the slab's next
	tally  uint64
	unread int        // the first chunk that the reader still needs
	chunks []oldChunk // made at the first write
}

// undoLinks is held to change a slab's list of undos without its owner's write lock.
var undoLinks sync.Mutex

func (s *Slab) link(u *undo) {
	if s.Watched() {
		u.older = s.undo
	}
	s.undo = u
}

// unlink leaves u.older alone, so that a walk of the list can go on from u.
func (s *Slab) unlink(u *undo) {
	at := &s.undo
	for *at != u {
		at = &(*at).older
	}
	*at = u.older
}

// pass forgets the chunks before this one.
func (u *undo) pass(chunk int) {
	for i := u.unread; i < min(chunk, len(u.chunks)); i++ {
		u.forget(&u.chunks[i])
	}
	u.unread = max(u.unread, chunk)
}

// An oldChunk is either notes or a whole copy.
type oldChunk struct {
	newest *noteBlock
	count  int // of notes
	whole  []uint64
}

// A noteBlock holds notes, oldest first. Blocks are reused, where growing slices
// would leave the collector twice their size in garbage.
type noteBlock struct {
	older   *noteBlock
	offsets [blockNotes]uint16
	words   [blockNotes]uint64
}

const (
	blockNotes = 24
	blockBytes = 256
)

var noteBlocks = sync.Pool{New: func() any { return new(noteBlock) }}

// maxNotes returns the number of notes at which a copy of the chunk is the better choice.
func maxNotes(chunk []uint64) int { return len(chunk) / 2 }

// oldChunkAt returns where to save a chunk's words, or nil if they need no saving.
func (u *undo) oldChunkAt(words []uint64, chunk int) *oldChunk {
	if chunk < u.unread {
		return nil
	}
	if u.chunks == nil {
		u.chunks = make([]oldChunk, (len(words)+ChunkWords-1)/ChunkWords)
	}
	if u.chunks[chunk].whole != nil {
		return nil
	}
	return &u.chunks[chunk]
}

// save keeps words [from, to), which are about to be overwritten.
func (u *undo) save(words []uint64, from, to int) {
	for from < to {
		chunk := from / ChunkWords
		start := chunk * ChunkWords
		end := min(to, start+ChunkWords)
		if c := u.oldChunkAt(words, chunk); c != nil {
			u.saveInChunk(c, chunkOf(words, chunk), from-start, end-start)
		}
		from = end
	}
}

func (u *undo) saveInChunk(c *oldChunk, current []uint64, from, to int) {
	if c.count+to-from > maxNotes(current) {
		u.copyWhole(c, current)
		return
	}
	for i := from; i < to; i++ {
		at := c.count % blockNotes
		if at == 0 {
			if !u.holder.hold(blockBytes) {
				return
			}
			block := noteBlocks.Get().(*noteBlock)
			block.older = c.newest
			c.newest = block
		}
		c.newest.offsets[at] = uint16(i)
		c.newest.words[at] = current[i]
		c.count++
	}
}

func (u *undo) copyWhole(c *oldChunk, current []uint64) {
	if !u.holder.hold(8 * int64(len(current))) {
		return
	}
	old := slices.Clone(current)
	c.restore(old)
	u.forget(c)
	c.whole = old
}

// forget drops a chunk's notes or its copy.
func (u *undo) forget(c *oldChunk) {
	bytes := 8 * int64(len(c.whole))
	for c.newest != nil {
		block := c.newest
		c.newest = block.older
		block.older = nil
		noteBlocks.Put(block)
		bytes += blockBytes
	}
	*c = oldChunk{}
	u.holder.give(bytes)
}

// restore turns a copy of the chunk as it is into the chunk as it was.
func (c *oldChunk) restore(words []uint64) {
	copy(words, c.whole)
	block := c.newest
	for n := c.count - 1; n >= 0; n-- {
		at := n % blockNotes
		words[block.offsets[at]] = block.words[at]
		if at == 0 {
			block = block.older
		}
	}
}
