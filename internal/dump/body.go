package dump

import (
	"encoding/binary"
	"slices"

	"winnow/internal/filter/redisbloom"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	tallySize = 8
	// A piece starts at a multiple of stride, or at the block that holds one, so that an iterator can say where.
	stride = 64 << 10
	// A piece ends once it has read this much, since a step holds the key's read lock.
	maxRead = 32 << 20
)

// maxPiece is the length at which a piece ends. Tests lower it.
var maxPiece = 4 << 20

// RedisChunkSize is where RedisBloom cuts a layer.
const RedisChunkSize = 16 << 20

// A layout says where each table starts in a dump's body, and last where the body ends.
type layout []int64

// tablesOf returns the tables that make up the body of v. A value that is all header
// is given an empty one, so that every dump ends with a chunk that completes it.
func tablesOf(v value.Value) []*slab.Slab {
	if tables := value.Tables(v); len(tables) > 0 {
		return tables
	}
	return []*slab.Slab{new(slab.Slab)}
}

func redisLayout(f redisbloom.Filter) layout {
	l := layout{0}
	for _, size := range f.LayerSizes() {
		l = append(l, l.size()+size)
	}
	return l
}

func ownLayout(v value.Value) layout {
	l := layout{0}
	for _, t := range tablesOf(v) {
		l = append(l, l.size()+t.Size()+tallySize)
	}
	return l
}

func (l layout) size() int64 { return l[len(l)-1] }

// table returns the number of the table that holds a position before the end.
func (l layout) table(position int64) int {
	i, _ := slices.BinarySearch(l, position+1)
	return i - 1
}

// A body is tables as a dump lays them out.
type body struct {
	layout
	tables []*slab.Slab
	frozen *frozenReader // if not nil, it stands in for tables
	// blockWords is nil, or else has for each table the size of the blocks that a piece must not cut.
	blockWords []int
}

// cutAt returns where pieces meet for a position: there, or at the start of its block.
func (b body) cutAt(position int64) int64 {
	if position >= b.size() || b.blockWords == nil {
		return min(position, b.size())
	}
	i := b.table(position)
	return position - (position-b.layout[i])%(8*int64(b.blockWords[i]))
}

// redisChunkAt returns, without copying, the chunk that RedisBloom would send from a position.
func (b body) redisChunkAt(from int64) []byte {
	i := b.table(from)
	return b.tables[i].Bytes()[from-b.layout[i]:][:min(b.layout[i+1]-from, RedisChunkSize)]
}

// appendPiece appends the piece for a position that is a multiple of stride, and
// returns where it ends. Rounded up to a multiple of stride, that is the next position.
func (b body) appendPiece(dst []byte, position int64) (piece []byte, to int64) {
	return b.appendPieceUpTo(dst, position, maxRead, maxPiece)
}

// appendPieceUpTo ends the piece once it has read that much, or dst has grown to that length.
func (b body) appendPieceUpTo(dst []byte, position, read int64, length int) (piece []byte, to int64) {
	from := b.cutAt(position)
	w := runWriter{out: wire.AppendWord(wire.AppendWord(dst, uint64(from)), 0)}
	start := len(w.out)
	for to = from; to < b.size() && to-from < read && len(w.out) < length; {
		position += stride
		if end := b.cutAt(position); end > to {
			b.writeRuns(&w, to, end)
			to = end
		}
	}
	binary.LittleEndian.PutUint64(w.out[start-8:], uint64(to))
	if w.zeros > 0 {
		w.literal(nil)
	}
	return w.out, to
}

func (b body) writeRuns(w *runWriter, from, to int64) {
	for i := b.table(from); b.layout[i] < to; i++ {
		start, tallyAt := b.layout[i], b.layout[i+1]-tallySize
		first, end := int(max(from-start, 0)/8), int((min(to, tallyAt)-start)/8)
		if b.frozen != nil {
			b.frozen.writeWords(w, i, first, end)
		} else {
			w.words(b.tables[i].Words()[first:end])
		}
		if to > tallyAt {
			w.literal(wire.AppendWord(nil, b.tally(i)))
		}
	}
}

func (b body) tally(table int) uint64 {
	if b.frozen != nil {
		return b.frozen.tally(table)
	}
	return b.tables[table].Tally
}

type runWriter struct {
	out   []byte
	zeros uint64 // bytes passed since the last run
}

func (w *runWriter) words(words []uint64) {
	for len(words) > 0 {
		zeros := slices.IndexFunc(words, func(word uint64) bool { return word != 0 })
		if zeros < 0 {
			w.zeros += 8 * uint64(len(words))
			return
		}
		w.zeros += 8 * uint64(zeros)
		words = words[zeros:]
		length := slices.Index(words, 0)
		if length < 0 {
			length = len(words)
		}
		w.literal(slab.AsBytes(words[:length]))
		words = words[length:]
	}
}

func (w *runWriter) literal(data []byte) {
	w.out = wire.AppendBytes(wire.AppendUint(w.out, w.zeros), data)
	w.zeros = 0
}

// appendRawPiece appends a piece of one run.
func appendRawPiece(dst []byte, s span, data []byte) []byte {
	w := runWriter{out: wire.AppendWord(wire.AppendWord(dst, uint64(s.from)), uint64(s.to))}
	w.literal(data)
	return w.out
}

// readPiece reads one piece and gives the bytes of each run to put. It fails r if they do not fit.
func (b body) readPiece(r *wire.Reader, put func(t *slab.Slab, offset int64, data []byte)) span {
	s := span{int64(r.Word()), int64(r.Word())}
	r.Require(0 <= s.from && s.from < s.to && s.to <= b.size())
	for at := s.from; at < s.to && r.Err() == nil; {
		at += int64(r.Count(int(s.to - at)))
		data := r.Take(r.Count(int(s.to - at)))
		if len(data) > 0 {
			i := b.table(at)
			r.Require(b.fits(i, at, int64(len(data))))
			if r.Err() == nil {
				put(b.tables[i], at-b.layout[i], data)
			}
			at += int64(len(data))
		}
	}
	return s
}

// checkPiece reads a piece and stores nothing, so that one which is refused changes nothing.
func (b body) checkPiece(piece []byte) (span, error) {
	r := wire.NewReader(piece)
	s := b.readPiece(r, func(*slab.Slab, int64, []byte) {})
	return s, r.End()
}

// fits reports whether a run lies within table i's words, or is exactly its Tally.
func (b body) fits(i int, at, length int64) bool {
	offset, size := at-b.layout[i], b.tables[i].Size()
	return at+length <= b.layout[i+1] && (offset+length <= size || offset == size && length == tallySize)
}

func store(t *slab.Slab, offset int64, data []byte) {
	if offset == t.Size() {
		t.Tally = binary.LittleEndian.Uint64(data)
		return
	}
	copy(t.WritableBytes(int(offset), int(offset)+len(data)), data)
}
