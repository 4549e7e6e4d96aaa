package rediscli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// A reply is a RESP2 value. Client libraries do not keep a status apart from a string, which print differently.
type reply struct {
	kind  byte // its first byte, or nilKind
	text  string
	items []reply
}

const (
	nilKind  = '_'
	maxDepth = 128
)

var errProtocol = errors.New("the reply is not in Redis's protocol, version 2")

// readReply takes memory only as the bytes come, whatever size the reply claims.
func readReply(in *bufio.Reader, depth int) (reply, error) {
	line, err := in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return reply{}, errProtocol
	}
	if err != nil {
		return reply{}, err
	}
	if len(line) < 3 || depth > maxDepth {
		return reply{}, errProtocol
	}
	r := reply{kind: line[0], text: string(line[1 : len(line)-2])}
	if strings.IndexByte("+-:", r.kind) >= 0 {
		return r, nil
	}
	size, err := strconv.ParseInt(r.text, 10, 64)
	switch {
	case err != nil || size < -1 || r.kind != '$' && r.kind != '*':
		return reply{}, errProtocol
	case size == -1:
		return reply{kind: nilKind}, nil
	case r.kind == '$':
		return readString(in, size)
	}
	r.text = ""
	for range size {
		item, err := readReply(in, depth+1)
		if err != nil {
			return reply{}, err
		}
		r.items = append(r.items, item)
	}
	return r, nil
}

func readString(in *bufio.Reader, size int64) (reply, error) {
	var text strings.Builder
	if _, err := io.CopyN(&text, in, size); err != nil {
		return reply{}, err
	}
	_, err := in.Discard(len("\r\n"))
	return reply{kind: '$', text: text.String()}, err
}

func (r reply) isError() bool { return r.kind == '-' }

// raw returns the reply as scripts get it: a value to a line, and a blank line after an error.
func (r reply) raw() string {
	switch r.kind {
	case '-':
		return r.text + "\n"
	case '*':
		lines := make([]string, len(r.items))
		for i, item := range r.items {
			lines[i] = item.raw()
		}
		return strings.Join(lines, "\n")
	}
	return r.text
}

// typed returns the lines that a person gets.
func (r reply) typed() (lines []string) {
	switch r.kind {
	case '+':
		return []string{r.text}
	case '-':
		return []string{"(error) " + r.text}
	case ':':
		return []string{"(integer) " + r.text}
	case '$':
		return []string{quoteBytes(r.text)}
	case nilKind:
		return []string{"(nil)"}
	}
	if len(r.items) == 0 {
		return []string{"(empty array)"}
	}
	width := len(strconv.Itoa(len(r.items)))
	for i, item := range r.items {
		margin := fmt.Sprintf("%*d) ", width, i+1)
		for _, line := range item.typed() {
			lines = append(lines, margin+line)
			margin = strings.Repeat(" ", len(margin))
		}
	}
	return lines
}

// quoteBytes writes text so that it can be typed back.
func quoteBytes(text string) string {
	out := []byte{'"'}
	for _, c := range []byte(text) {
		switch i := strings.IndexByte("\\\"\n\r\t\a\b", c); {
		case i >= 0:
			out = append(out, '\\', `\"nrtab`[i])
		case c < ' ' || c > '~':
			out = fmt.Appendf(out, `\x%02x`, c)
		default:
			out = append(out, c)
		}
	}
	return string(append(out, '"'))
}
