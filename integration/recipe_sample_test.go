package integration

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
)

// This is the recipe "Measure a cache's one-hit wonders" of docs/recipes.md, on the trace of examples/cache.
func TestOneHitWondersRecipe(t *testing.T) {
	t.Parallel()
	const requests, batch = 100_000, 1000
	c := startServer(t).Dial(2)
	pages := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.05, 1, 1_000_000-1)
	counts := map[string]int{}
	for range requests / batch {
		add := []string{"SAMPLE.ADD", "pages"}
		for range batch {
			page := fmt.Sprint("/page/", pages.Uint64())
			counts[page]++
			add = append(add, page)
		}
		c.Expect(`+"OK"`, add...)
	}
	var wonders float64
	for _, count := range counts {
		if count == 1 {
			wonders++
		}
	}
	ask := func(args ...string) float64 {
		n, err := strconv.ParseFloat(c.Do(args...)[1:], 64)
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	once, distinct := ask("SAMPLE.CARD", "pages", "MAX", "1"), ask("SAMPLE.CARD", "pages")
	for name, share := range map[string]struct{ got, want float64 }{
		"pages":    {once / distinct, wonders / float64(len(counts))},
		"requests": {once / requests, wonders / requests},
	} {
		t.Logf("of the %s: %.1f%%, and in truth %.1f%%", name, 100*share.got, 100*share.want)
		if math.Abs(share.got-share.want) > 0.01 {
			t.Errorf("the share of the %s is off by more than a point", name)
		}
	}
	bytes := ask("MEMORY", "USAGE", "pages")
	t.Logf("%.0f bytes for %d pages", bytes, len(counts))
	if bytes > 130_000 {
		t.Error("the sample takes more than the recipe says")
	}
}
