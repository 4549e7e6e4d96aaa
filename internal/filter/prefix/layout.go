package prefix

import "math/bits"

// This file turns lists of prefixes into whole tables and back.

// gapShare sizes the gaps in a new table: a word for every so many words of blocks.
const gapShare = 10

// blockStart returns where a block starts in a new table, if those before it take used words.
func (sh shape) blockStart(used uint) uint { return sh.blocks() + used + used/gapShare }

// tableWords returns the length of a new table whose blocks take used words. Blocks
// only move up, so the last ones get a larger gap. The heap rounds to two words anyway.
func (sh shape) tableWords(used uint) int {
	lastGap := min(1+sh.blocks()/8, 8)
	return int(sh.blockStart(used)+lastGap+1) &^ 1
}

// countByBlock returns how many of the prefixes fall in each block.
func (sh shape) countByBlock(prefixes list) []uint {
	counts := make([]uint, sh.blocks())
	for _, p := range prefixes {
		counts[sh.quotient(uint64(p))/blockQuotients]++
	}
	return counts
}

// wordsFor returns the length of a new table with those counts in its blocks.
func (sh shape) wordsFor(counts []uint) int {
	var used uint
	for _, count := range counts {
		used += sh.blockWords(count)
	}
	return sh.tableWords(used)
}

// write lays prefixes out in words, which must be zeros and as long as wordsFor says.
// Each prefix must be long enough to have a quotient, and short enough to fit.
func (sh shape) write(words []uint64, prefixes list, counts []uint) {
	width := uint(sh.width)
	var used uint
	for b, count := range counts {
		x := index(sh.blockStart(used))*oneWordOn + index(count)*oneMore
		block := words[x.start():sh.end(x)]
		for i, p := range prefixes[:count] {
			quotient := sh.quotient(uint64(p))
			block[uint(i)/64] |= (1 - x.hasRun(quotient)) << (uint(i) % 64)
			x |= 1 << (quotient % blockQuotients)
			orBits(block, count+uint(i)*width, sh.remainder(uint64(p)))
		}
		words[b] = uint64(x)
		prefixes = prefixes[count:]
		used += uint(len(block))
	}
}

// appendPrefixes appends the prefixes in blocks [from, to) of a table whose first hash is base.
func (sh shape) appendPrefixes(dst list, words []uint64, base uint64, from, to uint) list {
	width := uint(sh.width)
	shift := uint(maxLength-sh.length()) % 64
	earliest := sh.blocks()
	for b := from; b < to; b++ {
		x := index(words[b])
		count, end := x.count(), sh.end(x)
		if x.start() < earliest || end > uint(len(words)) {
			continue
		}
		earliest = end
		block := words[x.start():end]
		runs := uint32(x) // the lowest is the current one
		for i := range count {
			startsRun := uint32(block[i/64]>>(i%64)) & uint32(min(i, 1))
			runs &= runs - startsRun
			slot := bitsAt(block, count+i*width) & (1<<(width%64) - 1)
			if runs == 0 || slot == 0 {
				continue
			}
			quotient := uint64(b*blockQuotients) + uint64(bits.TrailingZeros32(runs))
			dst = dst.add(prefix(base | (quotient<<(width%64)|slot)<<shift))
		}
	}
	return dst
}

// respacedWords returns the length of a copy of a table with new gaps, in which p's
// block has room for one more prefix. It reports false if the table is damaged.
func (sh shape) respacedWords(words []uint64, p *place) (length int, ok bool) {
	used := sh.end(p.index+oneMore) - sh.end(p.index)
	earliest := sh.blocks()
	for _, word := range words[:sh.blocks()] {
		x := index(word)
		if x.start() < earliest {
			return 0, false
		}
		earliest = sh.end(x)
		used += earliest - x.start()
	}
	length = sh.tableWords(used)
	return length, earliest <= uint(len(words)) && length <= maxWords
}

// respace makes dst the copy that respacedWords measured, and adds the prefix of hash to it.
func (sh shape) respace(dst, words []uint64, hash uint64, p *place) {
	var used uint
	for b := range sh.blocks() {
		x := index(words[b])
		start := sh.blockStart(used)
		used += uint(copy(dst[start:], words[x.start():sh.end(x)]))
		dst[b] = uint64(x&withoutWord + index(start)*oneWordOn)
		if b == p.block() {
			used += sh.end(x+oneMore) - sh.end(x)
		}
	}
	p.index = index(dst[p.block()])
	sh.insert(dst, hash, p, move{p.block(), sh.end(p.index + oneMore)})
}
