package dedup

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"

	"winnow/cmd/winnow/internal/input"
	"winnow/internal/slab"
)

func job(in io.Reader, out io.Writer) Job {
	return Job{Capacity: 100, Error: 1e-9, Files: input.Files{Stdin: in}, Out: out, Notes: io.Discard}
}

func TestAgreesWithAMapThroughGrowth(t *testing.T) {
	random, seen := rand.New(rand.NewPCG(5, 6)), map[string]bool{}
	var in, want, got bytes.Buffer
	for range 100_000 {
		line := fmt.Sprint(random.IntN(20_000), []string{"\n", "\r\n", " \n", "\xff\n"}[random.IntN(4)])
		in.WriteString(line)
		if !seen[line] {
			want.WriteString(line)
		}
		seen[line] = true
	}
	if err := job(&in, &got).InMemory(0); err != nil || got.String() != want.String() {
		t.Errorf("got %d bytes, %v; want %d", got.Len(), err, want.Len())
	}
}

func TestOutOfMemoryPrintsWhatCameBefore(t *testing.T) {
	var in, got strings.Builder
	for i := range 10_000 {
		fmt.Fprintln(&in, i)
	}
	err := job(strings.NewReader(in.String()), &got).InMemory(4096)
	if !errors.Is(err, slab.ErrNoMemory) || got.Len() < 100 || !strings.HasPrefix(in.String(), got.String()) {
		t.Errorf("got %d bytes and %v", got.Len(), err)
	}
}

func TestSlowStreamIsNotHeldBack(t *testing.T) {
	in, feed := io.Pipe()
	printed, out := io.Pipe()
	go func() { out.CloseWithError(job(in, out).InMemory(0)) }()
	defer feed.Close()
	for _, c := range [][2]string{{"B\n", "B\n"}, {"B\n\nc", "\n"}, {"d\n", "cd\n"}} {
		_, _ = io.WriteString(feed, c[0])
		got := make([]byte, len(c[1]))
		if _, err := io.ReadFull(printed, got); err != nil || string(got) != c[1] {
			t.Fatalf("after %q came %q, %v", c[0], got, err)
		}
	}
}
