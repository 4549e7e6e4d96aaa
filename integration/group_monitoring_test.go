package integration

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
)

// startScrapedGroup returns a group, and the address of each member's metrics.
func startScrapedGroup(t *testing.T) (*memberGroup, map[*member]string) {
	g, targets := planGroup(t, 3), map[*member]string{}
	for _, m := range g.Members {
		targets[m] = "127.0.0.1:" + freePort(t)
		m.Flags = append(m.Flags, "--metrics-addr", targets[m])
	}
	g.Start()
	g.Settle()
	return g, targets
}

// startTroubledGroup returns the metrics of a leader that has a member down and behind, and of a process with no leader.
func startTroubledGroup(t *testing.T) (leaderTarget, waitingTarget string) {
	g, targets := startScrapedGroup(t)
	g.Followers()[0].Kill()
	g.Leader().Dial(2).Expect(":1", "BF.ADD", "k", "a")
	waiting := g.Newcomer()
	waitingTarget = "127.0.0.1:" + freePort(t)
	waiting.Restart("--metrics-addr", waitingTarget)
	return targets[g.Leader()], waitingTarget
}

func awaitSamples(t *testing.T, target string, samples ...string) (page string) {
	t.Helper()
	return awaitSamplesOf(t, target, "winnow_group_", samples...)
}

// awaitSamplesOf waits until a scrape has all these lines, each after the prefix, and returns it.
func awaitSamplesOf(t *testing.T, target, prefix string, samples ...string) (page string) {
	t.Helper()
	eventually(t, fmt.Sprintf("the samples %q", samples), func() bool {
		response, err := http.Get("http://" + target + "/metrics")
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body) // a short one lacks the samples
		page = string(body)
		return !slices.ContainsFunc(samples, func(sample string) bool { return !strings.Contains(page, "\n"+prefix+sample+"\n") })
	})
	return page
}

func TestGroupMetricsAreTrueAndDocumented(t *testing.T) {
	t.Parallel()
	g, targets := startScrapedGroup(t)
	leader, followers := g.Leader(), g.Followers()
	label := fmt.Sprintf("{member=%q}", followers[0].Announce)
	awaitSamples(t, targets[followers[1]], "has_leader 1", "is_leader 0", "ready 1")
	page := awaitSamples(t, targets[leader], "has_leader 1", "is_leader 1", "ready 1", "members 3", "voters 3",
		"member_up"+label+" 1", "member_lag_entries"+label+" 0")

	manual, err := os.ReadFile("../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	served := submatches(`(?m)^# TYPE (winnow_group_\w+)`, page)
	documented := slices.Compact(slices.Sorted(slices.Values(submatches(`(winnow_group_\w+)`, string(manual)))))
	if !slices.Equal(served, documented) {
		t.Errorf("served     %v\ndocumented %v", served, documented)
	}
	requireSurface(t, "group-metrics", submatches(`(?m)^# TYPE (winnow_group_.*)`, page))

	followers[0].Kill()
	leader.Dial(2).Expect(":1", "BF.ADD", "k", "a")
	awaitSamples(t, targets[leader], "member_up"+label+" 0", "member_lag_entries"+label+" 1")
	leader.Kill()
	awaitSamples(t, targets[followers[1]], "has_leader 0", "ready 0")
}
