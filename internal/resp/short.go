package resp

import "encoding/binary"

// This file is the quick way through a frame. It takes only bulk strings that are
// short, whole and well-formed, and keeps no state. At anything else it stops, and
// leaves it to the Parser to wait for more, or to say what is wrong.

// AppendShort appends to args the arguments of the command at the start of in, and
// returns its size. The size is 0, and args is as it was, unless the command is a
// whole array of 1 to 99 strings that ShortBulk takes.
func AppendShort(args [][]byte, in []byte) (_ [][]byte, size int) {
	count, at := shortCount(in)
	if count == 0 {
		return args, 0
	}
	before := len(args)
	args, size = shortBulks(in, at, before+count, args)
	if len(args) < before+count {
		return args[:before], 0
	}
	return args, size
}

// shortCount reads the first line of an array of 1 to 99 elements. Otherwise count is 0.
func shortCount(in []byte) (count, next int) {
	if len(in) < 5 || in[0] != '*' || in[1]-'1' > 8 {
		return 0, 0
	}
	count = int(in[1] - '0')
	if string(in[2:4]) == "\r\n" {
		return count, 4
	}
	if in[2]-'0' <= 9 && string(in[3:5]) == "\r\n" {
		return 10*count + int(in[2]-'0'), 5
	}
	return 0, 0
}

// minAlike is how many arguments must be left for it to pay to look for ones of equal length.
const minAlike = 4

// shortBulks appends what ShortBulk finds from in[at] on, until there are count arguments.
//
// The processor cannot find an argument until it has parsed the length of the one
// before. Items are often all of one length, though. So after each argument of a long
// command, shortBulks tests whether the next has the same length line. If so, its place
// is known without parsing, and one comparison checks the whole line.
func shortBulks(in []byte, at, count int, args [][]byte) (_ [][]byte, next int) {
	for len(args) < count {
		arg, next := ShortBulk(in, at)
		if next == 0 {
			break
		}
		start := at
		args = append(args, arg)
		at = next
		if count-len(args) < minAlike || len(in)-start < 8 {
			continue
		}
		stride := next - start
		head := stride - len(arg) - 2
		mask := uint64(1)<<(8*head%64) - 1
		want := binary.LittleEndian.Uint64(in[start:]) & mask
		for ; len(args) < count && len(in)-at >= max(stride, 8); at += stride {
			b := in[at:]
			if binary.LittleEndian.Uint64(b)&mask != want || string(b[stride-2:stride]) != "\r\n" {
				break
			}
			args = append(args, b[head:stride-2:stride-2])
		}
	}
	return args, at
}

// ShortBulk returns the bulk string at in[at:] and the offset after it. It
// gives offset 0 unless the string is whole, well-formed and under 10,000 bytes.
func ShortBulk(in []byte, at int) (arg []byte, next int) {
	if len(in)-at < 6 || in[at] != '$' {
		return nil, 0
	}
	b := in[at : at+6]
	d0, d1, d2, d3 := b[1]-'0', b[2]-'0', b[3]-'0', b[4]-'0'
	var n int
	switch {
	case d0 <= 9 && string(b[2:4]) == "\r\n":
		n, at = int(d0), at+4
	case d0-1 > 8 || d1 > 9:
		return nil, 0
	case string(b[3:5]) == "\r\n":
		n, at = 10*int(d0)+int(d1), at+5
	case d2 > 9:
		return nil, 0
	case string(b[4:6]) == "\r\n":
		n, at = 100*int(d0)+10*int(d1)+int(d2), at+6
	case d3 <= 9 && len(in)-at > 6 && string(in[at+5:at+7]) == "\r\n":
		n, at = 1000*int(d0)+100*int(d1)+10*int(d2)+int(d3), at+7
	default:
		return nil, 0
	}
	end := at + n
	if len(in)-end < 2 || string(in[end:end+2]) != "\r\n" {
		return nil, 0
	}
	return in[at:end:end], end + 2
}

// ShortBulkSize returns the size of a string that ShortBulk has returned, with its framing.
func ShortBulkSize(arg []byte) int {
	size := len("$0\r\n\r\n") + len(arg)
	for n := len(arg); n > 9; n /= 10 {
		size++
	}
	return size
}
