// Package resp reads requests and writes replies in the Redis protocol.
//
// redcon encodes the replies, and parses every frame that did not arrive in one
// piece. It trusts the lengths that it is given and starts again with each new
// byte, so a frame reaches it only when a Parser has checked the whole of it.
package resp

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/tidwall/redcon"
)

// Limits on one request.
const (
	MaxArgument = 64 << 20
	MaxCommand  = 512 << 20
	MaxArgs     = 1 << 24
	MaxInline   = 64 << 10

	// Before it has authenticated, a client gets Redis's smaller limits.
	guestMaxArgument = 16 << 10
	guestMaxArgs     = 10

	// maxLengthLine is enough for a marker, a sign, 19 digits and CRLF.
	maxLengthLine = 24
)

// A ProtocolError is input after which a connection cannot go on.
type ProtocolError string

func (e ProtocolError) Error() string { return "ERR Protocol error: " + string(e) }

const (
	errCount         ProtocolError = "invalid multibulk length"
	errLength        ProtocolError = "invalid bulk length"
	errTooManyArgs   ProtocolError = "invalid multibulk length: a command may have at most 16777216 arguments"
	errLongArgument  ProtocolError = "invalid bulk length: an argument may be at most 64 MiB"
	errLongCommand   ProtocolError = "too big request: a command may be at most 512 MiB"
	errLongInline    ProtocolError = "too big inline request: a line may be at most 64 KiB"
	errGuestCount    ProtocolError = "unauthenticated multibulk length"
	errGuestLength   ProtocolError = "unauthenticated bulk length"
	errUnterminated  ProtocolError = "expected CRLF after a bulk string"
	errQuotesInvalid ProtocolError = "unbalanced quotes in request"
)

// A Parser splits one connection's input into commands. It remembers how far it
// has checked an incomplete one, so its work is linear however the bytes arrive.
type Parser struct {
	// Guest applies the limits for a client that has not authenticated.
	Guest bool

	checked int // bytes of the incomplete command
	left    int // its arguments after those bytes
}

// Next parses the command at the start of in, appending its arguments to
// args[:0]; they point into in. It returns the command's size: 0 if it is
// incomplete, and then the next call must start with the same bytes. An empty
// command has a size and no arguments.
func (p *Parser) Next(in []byte, args [][]byte) (_ [][]byte, size int, err error) {
	args = args[:0]
	switch {
	case len(in) == 0:
		return args, 0, nil
	case in[0] != '*':
		return p.inline(in, args)
	case p.checked > 0:
		size, err = p.check(in)
		if size > 0 {
			count, _, _ := p.count(in)
			_, args, _, _, err = redcon.ReadNextCommand(in[:size], slices.Grow(args, count))
		}
		return args, size, err
	}
	count, at, err := p.count(in)
	if at == 0 || count <= 0 {
		return args, at, err
	}
	if !p.Guest {
		args, at = ShortBulks(in, at, count, args)
	}
	if len(args) == count && at <= MaxCommand {
		return args, at, nil
	}
	p.checked = at
	p.left = count - len(args)
	return p.Next(in, args)
}

// ShortBulks appends what ShortBulk finds from in[at] on, until there are count arguments.
//
// The processor cannot find an argument until it has parsed the length of the one
// before. Items are often all of one length, though. So after each argument,
// ShortBulks tests whether the next has the same length line. If so, its place is
// known without parsing, and one comparison checks the whole line.
func ShortBulks(in []byte, at, count int, args [][]byte) (_ [][]byte, next int) {
	for len(args) < count {
		arg, next := ShortBulk(in, at)
		if next == 0 {
			break
		}
		start := at
		stride := next - at
		args = append(args, arg)
		at = next
		if len(in)-start < 8 {
			continue
		}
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
// gives offset 0 unless the string is whole, well-formed and under 1,000 bytes.
func ShortBulk(in []byte, at int) (arg []byte, next int) {
	if len(in)-at < 6 || in[at] != '$' {
		return nil, 0
	}
	b := in[at : at+6]
	d0, d1, d2 := b[1]-'0', b[2]-'0', b[3]-'0'
	var n int
	switch {
	case d0 <= 9 && b[2] == '\r' && b[3] == '\n':
		n, at = int(d0), at+4
	case d0-1 > 8 || d1 > 9:
		return nil, 0
	case b[3] == '\r' && b[4] == '\n':
		n, at = 10*int(d0)+int(d1), at+5
	case d2 <= 9 && b[4] == '\r' && b[5] == '\n':
		n, at = 100*int(d0)+10*int(d1)+int(d2), at+6
	default:
		return nil, 0
	}
	end := at + n
	if len(in)-end < 2 || in[end] != '\r' || in[end+1] != '\n' {
		return nil, 0
	}
	return in[at:end:end], end + 2
}

func (p *Parser) count(in []byte) (count, next int, err error) {
	if len(in) >= 4 && in[1]-'0' <= 9 && in[2] == '\r' && in[3] == '\n' {
		return int(in[1] - '0'), 4, nil
	}
	n, next, ok := lengthLine(in, 0)
	switch {
	case !ok:
		return 0, 0, errCount
	case n > MaxArgs:
		return 0, 0, errTooManyArgs
	case n > guestMaxArgs && p.Guest:
		return 0, 0, errGuestCount
	}
	return int(n), next, nil
}

// lengthLine reads the number after the marker at in[at]. next is 0 if the line is incomplete.
func lengthLine(in []byte, at int) (n int64, next int, ok bool) {
	line := in[at:min(at+maxLengthLine, len(in))]
	end := bytes.IndexByte(line, '\n')
	if end < 0 {
		return 0, 0, len(line) < maxLengthLine
	}
	if end < 2 || line[end-1] != '\r' {
		return 0, 0, false
	}
	n, ok = ParseInt(line[1 : end-1])
	return n, at + end + 1, ok
}

// check goes on through the incomplete command, and returns its size once it is whole.
func (p *Parser) check(in []byte) (size int, err error) {
	for ; p.left > 0; p.left-- {
		next, err := p.checkBulk(in, p.checked)
		if next == 0 {
			return 0, err
		}
		p.checked = next
	}
	size = p.checked
	p.checked = 0
	if size > MaxCommand {
		return 0, errLongCommand
	}
	return size, nil
}

func (p *Parser) checkBulk(in []byte, at int) (next int, err error) {
	if at == len(in) {
		return 0, nil
	}
	if in[at] != '$' {
		return 0, ProtocolError(fmt.Sprintf("expected '$', got '%s'", in[at:at+1]))
	}
	n, body, ok := lengthLine(in, at)
	next = body + int(n) + 2
	switch {
	case !ok || n < 0:
		return 0, errLength
	case n > MaxArgument:
		return 0, errLongArgument
	case n > guestMaxArgument && p.Guest:
		return 0, errGuestLength
	case next > MaxCommand:
		return 0, errLongCommand
	case body == 0 || next > len(in):
		return 0, nil
	case in[next-2] != '\r' || in[next-1] != '\n':
		return 0, errUnterminated
	}
	return next, nil
}
