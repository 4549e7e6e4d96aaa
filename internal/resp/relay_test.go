package resp

import (
	"bufio"
	"bytes"
	"errors"
	"strings"
	"testing"
	"testing/iotest"
)

func affordAny(int) bool { return true }

var sampleReplies = []string{
	"+OK\r\n", "-ERR " + strings.Repeat("long ", 20) + "\r\n", ":-5\r\n", "#t\r\n", ",1.5\r\n", "_\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n",
	"$0\r\n\r\n", "$7\r\n*2\r\n$1\n\r\n", "=8\r\ntxt:a\r\nb\r\n", "%2\r\n+a\r\n*2\r\n:1\r\n~1\r\n$1\r\nx\r\n+b\r\n%0\r\n",
	">2\r\n$10\r\ninvalidate\r\n_\r\n",
}

func TestCopyReplyTakesExactlyOneReply(t *testing.T) {
	in := bufio.NewReaderSize(iotest.OneByteReader(strings.NewReader(strings.Join(sampleReplies, ""))), 16)
	for _, want := range sampleReplies {
		if got, err := CopyReply([]byte("before"), in, affordAny); string(got) != "before"+want || err != nil {
			t.Fatalf("got %q, want %q: %v", got, want, err)
		}
	}
}

func TestCopyReplyAsksBeforeItHoldsALargeOne(t *testing.T) {
	asked := 0
	got, err := CopyReply(nil, bufio.NewReader(strings.NewReader("$5000000\r\n")), func(capacity int) bool {
		asked = capacity
		return false
	})
	if !errors.Is(err, errReplyTooLarge) || asked < 5_000_000 || cap(got) > 100 {
		t.Fatalf("asked for %d and took %d: %v", asked, cap(got), err)
	}
}

// FuzzCopyReply requires that a reply is copied as it is, and that no shorter part of it passes for a whole one.
func FuzzCopyReply(f *testing.F) {
	for _, reply := range sampleReplies {
		f.Add([]byte(reply + "+next\r\n"))
	}
	affordNone := func(int) bool { return false }
	f.Fuzz(func(t *testing.T, input []byte) {
		got, err := CopyReply(nil, bufio.NewReader(bytes.NewReader(input)), affordNone)
		if !bytes.HasPrefix(input, got) {
			t.Fatalf("copied %q", got)
		}
		if err != nil {
			return
		}
		if _, err := CopyReply(nil, bufio.NewReader(bytes.NewReader(got[:len(got)-1])), affordNone); err == nil {
			t.Fatalf("%q is whole without its last byte", got)
		}
	})
}
