package integration

import (
	"strconv"
	"strings"
	"testing"
)

func TestAPackedKeyCountsTowardMaxmemoryAndIsNeverNearlyFull(t *testing.T) {
	t.Parallel()
	metrics := "127.0.0.1:" + freePort(t)
	s := startServer(t, "--metrics-addr", metrics)
	l := packedList{path: packLines(t, numberedLines(20_000), "--error", "1e-9")}
	l.importAs(t, s, "k")
	size := int64(len(contentOf(t, l.path)))
	if usage := s.Client(2).MemoryUsage(t.Context(), "k").Val(); usage < size || usage > size+1000 {
		t.Errorf("a file of %d bytes takes %d", size, usage)
	}
	var page string
	eventually(t, "the filter to be counted", func() bool {
		page = fetchPage("http://" + metrics + "/metrics")
		return strings.Contains(page, `winnow_filters{kind="packed"} 1`)
	})
	if !strings.Contains(page, "winnow_filters_nearly_full 0") {
		t.Error("it counts as nearly full")
	}
	c := s.Dial(2)
	c.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", strconv.FormatInt(size*3/2, 10))
	runWinnow(t, "import", "second", l.path, "--url", s.URL()).failsWith(t, "OOM")
	c.Expect(`[ "k" ]`, "KEYS", "*")
}
