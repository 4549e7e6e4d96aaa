package resp

import (
	"bufio"
	"errors"
	"io"
	"slices"

	"github.com/tidwall/redcon"
)

// AppendCommand appends a command as a client sends it.
func AppendCommand[T string | []byte](dst []byte, args ...T) []byte {
	dst = redcon.AppendArray(dst, len(args))
	for _, arg := range args {
		dst = redcon.AppendBulk(dst, []byte(arg))
	}
	return dst
}

// Refusals of CopyReply.
var (
	errReplyMalformed = errors.New("a reply is malformed")
	errReplyTooLarge  = errors.New("a reply is too large to hold")
)

// CopyReply appends to dst one whole reply or push of a server, in RESP2 or
// RESP3, as it is. Before dst grows by much, afford is asked for its new capacity.
func CopyReply(dst []byte, in *bufio.Reader, afford func(capacity int) bool) ([]byte, error) {
	for pending := int64(1); pending > 0; pending-- {
		start := len(dst)
		var err error
		if dst, err = copyLine(dst, in, afford); err != nil {
			return dst, err
		}
		marker := dst[start]
		if marker != '$' && marker != '=' && marker != '*' && marker != '~' && marker != '>' && marker != '%' {
			continue // the line is all of it
		}
		n, ok := ParseInt(dst[start+1 : max(len(dst)-2, start+1)])
		switch {
		case !ok || n < -1 || n > MaxReplies:
			return dst, errReplyMalformed
		case n < 0:
		case marker == '%':
			pending += 2 * n
		case marker != '$' && marker != '=':
			pending += n
		default:
			if dst, err = copyBytes(dst, in, int(n)+2, afford); err != nil {
				return dst, err
			}
		}
	}
	return dst, nil
}

func copyLine(dst []byte, in *bufio.Reader, afford func(int) bool) ([]byte, error) {
	for {
		part, readErr := in.ReadSlice('\n')
		grown, err := grow(dst, len(part), afford)
		if err != nil {
			return dst, err
		}
		dst = grown
		dst = append(dst, part...)
		if !errors.Is(readErr, bufio.ErrBufferFull) {
			return dst, readErr
		}
	}
}

func copyBytes(dst []byte, in *bufio.Reader, n int, afford func(int) bool) ([]byte, error) {
	grown, err := grow(dst, n, afford)
	if err != nil {
		return dst, err
	}
	read, err := io.ReadFull(in, grown[len(dst):len(dst)+n])
	return grown[:len(dst)+read], err
}

func grow(dst []byte, n int, afford func(int) bool) ([]byte, error) {
	need := len(dst) + n
	switch {
	case need <= cap(dst):
		return dst, nil
	case need <= freeReplies:
		return slices.Grow(dst, n), nil
	}
	capacity := max(need, min(2*cap(dst), MaxReplies))
	if need > MaxReplies+freeReplies || !afford(capacity) {
		return dst, errReplyTooLarge
	}
	return append(make([]byte, 0, capacity), dst...), nil
}
