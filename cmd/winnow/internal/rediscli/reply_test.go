package rediscli

import (
	"bufio"
	"fmt"
	"strings"
	"testing"

	"winnow/internal/resp"
)

func read(text string) (reply, error) { return readReply(bufio.NewReader(strings.NewReader(text)), 0) }

func TestMalformedRepliesAreRefused(t *testing.T) {
	for _, text := range []string{
		"", "\r\n", "HTTP/1.1 400\r\n", "$-2\r\n", "$9223372036854775807\r\nx", "*9223372036854775807\r\n", "$1\r\nx",
		strings.Repeat("*1\r\n", 1000) + ":1\r\n",
	} {
		if r, err := read(text); err == nil {
			t.Errorf("%.40q was read as %+v", text, r)
		}
	}
}

func FuzzReply(f *testing.F) {
	for _, seed := range []string{"*2\r\n$1\r\na\r\n*-1\r\n", "-ERR x\r\n", "\x00\"\\\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := read(text); err == nil {
			_, _ = r.raw(), r.typed() // Neither may panic.
		}
		r, err := read(fmt.Sprintf("$%d\r\n%s\r\n", len(text), text))
		words, ok := resp.SplitWords(r.typed()[0])
		if err != nil || r.raw() != text || !ok || len(words) != 1 || words[0] != text {
			t.Errorf("%q was printed as %q, %v", text, r.typed(), err)
		}
	})
}
