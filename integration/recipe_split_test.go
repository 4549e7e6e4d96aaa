package integration

import (
	"fmt"
	"os"
	"strconv"
	"testing"
)

// This runs the code of the recipe "Split a filter that is larger than a machine" of docs/recipes.md.
func TestSplitFilterRecipe(t *testing.T) {
	heavy(t)
	const page, capacity, rate = "../docs/recipes.md", 50_000, 0.01
	_, python := needInterpreters(t)
	if _, err := os.Stat(page); err != nil { // this ties go test's cached result to the page
		t.Fatal(err)
	}
	small := []string{"--maxmemory", "60000"}
	c := startCluster(t, 2, 1, small...)
	c.Owner("seen").Head().Dial(2).Expect(`-"OOM"*`, "BF.RESERVE", "seen", fmt.Sprint(rate), fmt.Sprint(capacity))

	script := startDriverScript(t, python, "testdata/python/split.py", page, c.Shards[0].Head().Addr, fmt.Sprint(capacity), fmt.Sprint(rate))
	find := func(prefix string) int {
		reply, err := script(prefix)
		if err != nil {
			t.Fatal(err)
		}
		n, err := strconv.Atoi(reply)
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	c.Add(startShard(t, 1, small...))
	for _, s := range c.Shards {
		s.Head().Dial(2).Expect(":16..28", "DBSIZE")
		t.Logf("%s parts in %s bytes", s.Status("keys"), s.Status("used-memory"))
	}
	if found := find("added-"); found != capacity {
		t.Errorf("%d of %d items are found", found, capacity)
	}
	falsePositives := find("absent-")
	t.Logf("%d false positives in %d lookups", falsePositives, capacity)
	if falsePositives > rate*capacity {
		t.Errorf("that is above the rate of %v", rate)
	}
}
