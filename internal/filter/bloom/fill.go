package bloom

import (
	"math"
	"math/bits"
)

// sampleLines is the most lines that an estimate of the error reads: 4 MiB of them.
const sampleLines = 1 << 16

// A fill is a histogram of a layer's lines by how many of their bits are on.
// A flat layer counts as one long line.
type fill struct {
	width int     // bits in a line
	lines []int64 // lines[n] is the number of lines that have n bits on
}

// unionFill measures every stride-th line of the union of tables of one shape.
func unionFill(sh *shape, stride int, tables ...[]uint64) fill {
	words := lineWords
	if sh.lines == 0 {
		words = sh.words
	}
	f := fill{width: 64 * words, lines: make([]int64, 64*words+1)}
	for at := 0; at < sh.words; at += stride * words {
		ones := 0
		for i := at; i < at+words; i++ {
			var word uint64
			for _, t := range tables {
				word |= t[i]
			}
			ones += bits.OnesCount64(word)
		}
		f.lines[ones]++
	}
	return f
}

// sampleFill measures at most sampleLines evenly spaced lines.
func (l layer) sampleFill() fill {
	return unionFill(l.shape, 1+l.words/lineWords/sampleLines, l.table.Words())
}

// mean returns the chance that k random bits of a random line are all on.
func (f fill) mean(k int) float64 {
	var sum, total float64
	for ones, n := range f.lines {
		if n > 0 {
			sum += float64(n) * math.Pow(float64(ones)/float64(f.width), float64(k))
			total += float64(n)
		}
	}
	return sum / total
}

// rate returns the chance that an item never added is found.
func (f fill) rate(sh *shape) float64 { return math.Pow(f.mean(sh.k), float64(max(sh.lines, 1))) }

// items estimates how many distinct items were added, from the share of bits
// still off (Swamidass and Baldi, 2007).
func (f fill) items(sh *shape) float64 {
	logOff := math.Log1p(-f.mean(1))
	// This is the logarithm of the chance that an item leaves a given bit of its line off.
	logMiss := float64(sh.k) * math.Log1p(-1/float64(f.width))
	if sh.lines == 0 {
		return logOff / logMiss
	}
	return logOff / math.Expm1(logMiss) * float64(sh.words/lineWords) / float64(sh.lines)
}
