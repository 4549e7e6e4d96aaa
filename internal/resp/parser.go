// Package resp reads requests and writes replies in the Redis protocol.
//
// redcon encodes the replies, and parses every frame that has a long argument. It
// trusts the lengths that it is given and starts again with each new byte, so a
// frame reaches it only when a Parser has checked the whole of it.
package resp

import (
	"bytes"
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
		args, size, err = p.check(in, args)
		if size > 0 {
			args, _ = Split(in[:size], args)
		}
		return args, size, err
	}
	count, at, err := p.count(in)
	if at == 0 || count <= 0 {
		return args, at, err
	}
	if !p.Guest {
		args, at = shortBulks(in, at, count, args)
	}
	if len(args) == count && at <= MaxCommand {
		return args, at, nil
	}
	p.checked = at
	p.left = count - len(args)
	return p.Next(in, args)
}

// Split is Next for a frame that a Parser has already found whole and well-formed.
func Split(in []byte, args [][]byte) (_ [][]byte, size int) {
	count, at, _ := new(Parser).count(in)
	args, size = shortBulks(in, at, count, slices.Grow(args[:0], count))
	if len(args) == count {
		return args, size
	}
	_, args, _, rest, _ := redcon.ReadNextCommand(in, args)
	return args, len(in) - len(rest)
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

// checkAtOnce is how many arguments check hands to shortBulks at a time.
const checkAtOnce = 256

// check goes on through the incomplete command, and returns its size once it is
// whole. It keeps no argument, since the input may move before the rest arrives.
// scratch is only space to work in, and is returned empty.
func (p *Parser) check(in []byte, scratch [][]byte) (_ [][]byte, size int, err error) {
	for p.left > 0 {
		if !p.Guest {
			scratch, p.checked = shortBulks(in, p.checked, min(p.left, checkAtOnce), scratch)
			p.left -= len(scratch)
		}
		if len(scratch) > 0 {
			scratch = scratch[:0]
			continue
		}
		next, err := p.checkBulk(in, p.checked)
		if next == 0 {
			return scratch, 0, err
		}
		p.checked = next
		p.left--
	}
	size = p.checked
	p.checked = 0
	if size > MaxCommand {
		return scratch, 0, errLongCommand
	}
	return scratch, size, nil
}

func (p *Parser) checkBulk(in []byte, at int) (next int, err error) {
	if at > MaxCommand {
		return 0, errLongCommand
	}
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
