// Package builder writes packed files, from any number of items in bounded memory.
//
//	items ─▶ hashes ─▶ sorted runs, spilled to disk ─▶ merged to count the distinct ones
//	                                                └▶ merged again, a shard at a time ─▶ xorfilter ─▶ file
//
// The file depends only on the set of hashes and the rate: not on their order or repeats, or on where the runs end.
package builder

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/FastFilter/xorfilter"

	"winnow/internal/packfile"
	"winnow/internal/wire"
)

const (
	// shardItems is the fewest items at which a binary fuse filter is as dense as it gets. Larger shards are slower to build.
	shardItems = 1_000_000
	// maxShardItems is reached only by items that were chosen for their hashes.
	maxShardItems = 16 * shardItems
	// runHashes is how many hashes are sorted at a time. That takes 16 bytes for each.
	runHashes = 8 << 20
)

// A Builder gathers items, and writes their filter.
type Builder struct {
	rate       float64
	shardItems uint64
	hashes     hashSet
}

// New returns a Builder for a filter that errs at no more than rate. If the hashes outgrow
// its memory, it keeps them in a file in dir. That file has no name, so none is ever left behind.
func New(rate float64, dir string) (*Builder, error) {
	if _, err := widthFor(rate, 1); err != nil {
		return nil, err
	}
	return &Builder{rate: rate, shardItems: shardItems, hashes: hashSet{limit: runHashes, dir: dir}}, nil
}

// widthFor returns the fewest bits in a slot with which that many items err at less than rate.
func widthFor(rate float64, items uint64) (uint32, error) {
	h := packfile.Header{Items: max(items, 1)}
	for h.Width < packfile.MaxWidth {
		h.Width++
		if h.ErrorBound() < rate {
			return h.Width, nil
		}
	}
	return 0, fmt.Errorf("a packed filter cannot keep an error rate of %g: its lowest is %.2g", rate, 1.05*h.ErrorBound())
}

// Add takes more items.
func (b *Builder) Add(items [][]byte) error { return b.hashes.add(items) }

// Close gives up the Builder's disk space.
func (b *Builder) Close() { b.hashes.close() }

// Finish ends the items, and returns the header of their filter.
func (b *Builder) Finish() (packfile.Header, error) {
	items, err := b.hashes.finish()
	if err != nil {
		return packfile.Header{}, err
	}
	h := packfile.Header{Items: items, Error: b.rate, Shards: max(items/b.shardItems, min(items, 1))}
	h.Width, err = widthFor(b.rate, items)
	return h, err
}

// Write writes the file whose header Finish has returned, with one call of w for each shard.
func (b *Builder) Write(w io.Writer, h packfile.Header) error {
	sorted, err := b.hashes.merge()
	if err != nil {
		return err
	}
	var (
		fuses    xorfilter.BinaryFuseBuilder
		hashes   []uint64
		checksum uint32
	)
	out := h.Append(nil)
	for i := range h.Shards {
		hashes, err = appendShardHashes(hashes[:0], sorted, i, h.Shards)
		if err != nil {
			return err
		}
		fuse, err := xorfilter.BuildBinaryFuse[uint32](&fuses, hashes)
		if err != nil {
			return fmt.Errorf("cannot build shard %d: %w", i, err)
		}
		out = packfile.Shard{Seed: fuse.Seed, SegmentLength: fuse.SegmentLength, Segments: fuse.SegmentCount}.Append(out)
		out = appendSlots(out, fuse.Fingerprints, h.Width)
		checksum = crc32.Update(checksum, crc32.IEEETable, out)
		if _, err := w.Write(out); err != nil {
			return err
		}
		out = out[:0]
	}
	checksum = crc32.Update(checksum, crc32.IEEETable, out)
	_, err = w.Write(wire.AppendWord(out, uint64(checksum)))
	return err
}

func appendShardHashes(dst []uint64, sorted *merger, shard, shards uint64) ([]uint64, error) {
	for sorted.more() && packfile.ShardOf(sorted.least(), shards) == shard {
		if len(dst) == maxShardItems {
			return nil, errors.New("the items' hashes are far from even, as if the items were chosen for them")
		}
		dst = append(dst, sorted.least())
		if err := sorted.advance(); err != nil {
			return nil, err
		}
	}
	return dst, nil
}

// appendSlots appends the low bits of each slot. An exclusive or works bit by bit, so they are a filter of that width.
func appendSlots(dst []byte, slots []uint32, width uint32) []byte {
	var word uint64
	var filled uint32
	for _, wide := range slots {
		slot := uint64(wide) & (1<<width - 1)
		word |= slot << filled
		filled += width
		if filled >= 64 {
			dst = wire.AppendWord(dst, word)
			filled -= 64
			word = slot >> (width - filled)
		}
	}
	if filled > 0 {
		dst = wire.AppendWord(dst, word)
	}
	return dst
}
