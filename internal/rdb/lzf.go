package rdb

import "bytes"

// LZF (Marc Lehmann) is a series of steps, each of which adds to the output:
//
//	000nnnnn, then n + 1 bytes        those bytes
//	nnnddddd dddddddd                 n + 2 bytes from d + 1 back, for n from 1 to 6
//	111ddddd nnnnnnnn dddddddd        n + 9 bytes from d + 1 back
const (
	maxLiteral = 32
	minLong    = 9
	maxCopy    = minLong + 255
	maxStep    = 1 + maxLiteral
	// maxPacking is the most bytes that one packed byte stands for.
	maxPacking = maxCopy / 3
)

// unpack fills dst from the next stored bytes, which must make exactly that much.
func (r *Reader) unpack(dst []byte, stored uint64) {
	var step [maxStep]byte
	done := 0
	for stored > 0 && r.err == nil {
		data := r.peek(stored)
		if r.err != nil {
			return
		}
		size := stepSize(data[0])
		if uint64(size) > stored {
			break
		}
		straddles := size > len(data) // the step goes on beyond the stream's buffer
		if straddles {
			data = step[:size]
			r.Fill(data)
		}
		used, end, ok := runSteps(dst, done, data)
		if !ok {
			break
		}
		if !straddles {
			r.consume(data[:used])
		}
		done = end
		stored -= uint64(used)
	}
	if stored > 0 || done != len(dst) {
		r.Damaged("a packed string does not unpack to its %d bytes", len(dst))
	}
}

func stepSize(first byte) int {
	switch first >> 5 {
	case 0:
		return int(first) + 2
	case 7:
		return 3
	}
	return 2
}

// runSteps runs the whole steps in src, and writes from dst[done] on. It returns
// how much of src they took, and how much of dst is then written.
func runSteps(dst []byte, done int, src []byte) (used, end int, ok bool) {
	for used < len(src) && used+stepSize(src[used]) <= len(src) {
		step := src[used:][:stepSize(src[used])]
		used += len(step)
		if step[0] < maxLiteral {
			if len(step)-1 > len(dst)-done {
				return 0, 0, false
			}
			done += copy(dst[done:], step[1:])
			continue
		}
		length := int(step[0]>>5) + 2
		if length == minLong {
			length += int(step[1])
		}
		from := done - (int(step[0]&31)<<8 | int(step[len(step)-1])) - 1
		if from < 0 || length > len(dst)-done {
			return 0, 0, false
		}
		// A copy may overlap its own output, and then repeats it.
		for stop := done + length; done < stop; {
			done += copy(dst[done:stop], dst[from:done])
		}
	}
	return used, done, true
}

// zeroRun is the shortest run of zeros that pack shortens.
var zeroRun [16]byte

// pack writes data as LZF. It shortens only runs of zeros: the rest of a hashed
// table does not repeat, and a search for repeats would hold the key's lock for long.
func (w *writer) pack(data []byte) {
	for len(data) > 0 {
		start := bytes.Index(data, zeroRun[:])
		if start < 0 {
			w.literals(data)
			return
		}
		w.literals(data[:start+1])
		data = data[start+1:]
		for zeros := leadingZeros(data); zeros >= minLong; {
			length := min(zeros, maxCopy)
			w.byte(7 << 5)
			w.byte(byte(length - minLong))
			w.byte(0)
			zeros -= length
			data = data[length:]
		}
	}
}

func leadingZeros(data []byte) (n int) {
	for len(data)-n >= len(zeroRun) && [len(zeroRun)]byte(data[n:]) == zeroRun {
		n += len(zeroRun)
	}
	for n < len(data) && data[n] == 0 {
		n++
	}
	return n
}

func (w *writer) literals(data []byte) {
	for len(data) > 0 {
		n := min(len(data), maxLiteral)
		w.byte(byte(n - 1))
		w.raw(data[:n])
		data = data[n:]
	}
}
