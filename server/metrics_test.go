package server

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/redis/go-redis/v9"

	"winnow/internal/dump"
	"winnow/internal/filter/bloom"
	"winnow/internal/slab"

	"winnow/store"
)

func (m *monitored) add(command, key string, items int) {
	m.t.Helper()
	args := []any{command, key, "ITEMS"}
	for i := range items {
		args = append(args, i)
	}
	m.do(args...)
}

// loadLayered loads an empty filter of format 1, which adds a layer for every ten items.
func (m *monitored) loadLayered(key string) {
	m.t.Helper()
	f, err := bloom.New(bloom.Settings{Capacity: 10, Error: 1e-6, Expansion: 1}, slab.NewPool(0))
	if err != nil {
		m.t.Fatal(err)
	}
	var scanner dump.Scanner
	for step := (dump.Step{Value: f}); ; {
		next, chunk, err := scanner.Scan(step)
		if err != nil {
			m.t.Fatal(err)
		}
		if next == 0 {
			return
		}
		m.do("BF.LOADCHUNK", key, next, chunk)
		step.Iterator = next
	}
}

func TestMetricsCountWhatHappened(t *testing.T) {
	t.Parallel()
	m := startMonitored(t, nil)
	m.do("BF.ADD", "k", "a")
	m.do("BF.ADD", "k", "b")
	m.do("COPY", "k", "k", "DB", 3)
	m.do("SAVE")
	m.do("CONFIG", "SET", "maxclients", 50)
	for _, bad := range [][]any{{"BF.ADD", "k"}, {"CF.ADD", "k", "a"}, {"BF.RESERVE", "huge", 0.01, int64(1e10)}, {"NO\xffSUCH"}} {
		if m.rdb.Do(t.Context(), bad...).Err() == nil {
			t.Fatalf("%v worked", bad)
		}
	}
	m.await("/metrics",
		`winnow_commands_total{command="bf.add"} 2`, `winnow_command_duration_seconds_count{command="bf.add"} 2`,
		`winnow_commands_rejected_total{command="bf.add"} 1`, `winnow_commands_failed_total{command="cf.add"} 1`,
		`winnow_error_replies_total{code="WRONGTYPE"} 1`, `winnow_error_replies_total{code="OOM"} 1`,
		`winnow_keys{db="0"} 1`, `winnow_keys{db="3"} 1`, `winnow_filters{kind="bloom"} 2`,
		"winnow_connections 1", "winnow_connections_limit 50", "winnow_connections_accepted_total 1",
		"winnow_memory_limit_bytes 1.073741824e+09", fmt.Sprint("winnow_memory_used_bytes ", m.store.Stats().Used),
		"winnow_snapshots_total 1", "winnow_changes_since_snapshot 0", "winnow_log_enabled 1", "winnow_snapshot_interval_seconds 300")
}

// The manual's table is the list of names that must not change.
func TestMetricNamesAreDocumentedAndConventional(t *testing.T) {
	t.Parallel()
	m := startMonitored(t, nil)
	m.do("BF.ADD", "k", "a")
	m.await("/metrics", `winnow_filters{kind="bloom"} 1`)
	_, page, _ := strings.Cut(m.get("/metrics"), "\n")
	if problems, err := promlint.New(strings.NewReader(page)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("promlint: %v %v", problems, err)
	}
	manual, err := os.ReadFile("../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	served := regexp.MustCompile(`# TYPE winnow_\w+`).FindAllString(page, -1)
	documented := regexp.MustCompile(`winnow_\w+`).FindAllString(string(manual), -1)
	// A lone server has none of these metrics. Integration tests compare them with the manual.
	documented = slices.DeleteFunc(documented, regexp.MustCompile(`^winnow_(group|cluster|replica)_`).MatchString)
	for i := range served {
		served[i] = strings.TrimPrefix(served[i], "# TYPE ")
	}
	slices.Sort(documented)
	if !slices.Equal(served, slices.Compact(documented)) {
		t.Errorf("served     %v\ndocumented %v", served, documented)
	}
}

func TestMetricsFindFiltersInTrouble(t *testing.T) {
	t.Parallel()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = log.Close() })
	m, odd := startMonitored(t, log), "odd\xff\n"+strings.Repeat("é", 500)
	m.do("CONFIG", "SET", "cf-max-expansions", 2)
	for _, f := range []struct {
		reserve []any
		items   int
	}{
		{[]any{"BF.RESERVE", "roomy", 1e-6, 100, "NONSCALING"}, 89},
		{[]any{"BF.RESERVE", "far-outgrown", 1e-6, 10, "EXPANSION", 1}, 500},
		{[]any{"CF.RESERVE", "cuckoo-grows", 100}, 100},
		{[]any{"BF.RESERVE", "full-bloom", 1e-6, 100, "NONSCALING"}, 90},
		{[]any{"BF.RESERVE", "full-window", 1e-6, 100, "NONSCALING", "WINDOW", 1 << 30}, 91},
		{[]any{"CF.RESERVE", "full-cuckoo", 100, "EXPANSION", 0}, 92},
		{[]any{"CF.RESERVE", "full-counters", 100, "KIND", "BLOOM"}, 98},
		{[]any{"CF.RESERVE", "full-last-layer", 100}, 280},
	} {
		m.do(f.reserve...)
		m.add(f.reserve[0].(string)[:2]+".INSERT", f.reserve[1].(string), f.items)
	}
	m.loadLayered("seven-layers")
	m.add("BF.INSERT", "seven-layers", 70)
	m.loadLayered(odd)
	m.add("BF.INSERT", odd, 85)
	m.do("PFADD", "no-filter", "a")
	m.await("/metrics", "winnow_filters_nearly_full 5", "winnow_filter_max_fill_ratio 0.98",
		"winnow_filters_many_layers 1", "winnow_filter_max_layers 9", `winnow_filters{kind="bloom"} 5`,
		`winnow_filters{kind="window"} 1`, `winnow_filters{kind="cuckoo"} 3`, `winnow_filters{kind="counting-bloom"} 1`)
	text, _ := os.ReadFile(log.Name())
	if !strings.Contains(string(text), "full-bloom") || !strings.Contains(string(text), `xff`) || strings.Contains(string(text), odd[len(odd)/2:]) {
		t.Errorf("the log must name the filters, quoted and cut short:\n%s", text)
	}
	if page := m.get("/metrics"); strings.Contains(page, "full-") || strings.Contains(page, "odd") {
		t.Errorf("a key shows in the metrics:\n%s", page)
	}
	m.do("FLUSHALL")
	m.await("/metrics", "winnow_filters_nearly_full 0", "winnow_filters_many_layers 0", "winnow_filter_max_layers 0")
}

func TestScrapeTakesNoLockOfTheStore(t *testing.T) {
	t.Parallel()
	m := startMonitored(t, nil)
	m.addKeys(3 * statsStep)
	tx := m.store.NewTx(0)
	m.await("/metrics", fmt.Sprint(`winnow_filters{kind="bloom"} `, 3*statsStep))
	tx.Lock(store.AllLocks(), true)
	defer tx.Unlock()
	m.await("/metrics", fmt.Sprint(`winnow_filters{kind="bloom"} `, 3*statsStep))
}

func (m *monitored) addKeys(n int) {
	_, err := m.rdb.Pipelined(m.t.Context(), func(p redis.Pipeliner) error {
		for i := range n {
			p.BFAdd(m.t.Context(), fmt.Sprint(i), "a")
		}
		return nil
	})
	if err != nil {
		m.t.Fatal(err)
	}
}

func TestRankingKeepsTheHighest(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	for n := range 40 {
		r := ranking{threshold: 10}
		var want, got []float64
		for range n {
			score := float64(random.IntN(30))
			r.add(rankedFilter{score: score})
			if score >= r.threshold {
				want = append(want, score)
			}
		}
		for _, f := range slices.Backward(r.top) {
			got = append(got, f.score)
		}
		slices.Sort(want)
		if r.count != len(want) || !slices.Equal(got, want[max(0, len(want)-namedFilters):]) {
			t.Fatalf("counted %d and kept %v of %v", r.count, got, want)
		}
	}
}
