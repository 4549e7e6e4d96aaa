package sentinel

import (
	"fmt"
	"strings"
	"testing"

	"winnow/internal/replication"
)

// status takes members as single letters, in upper case if they are down.
func status(leader, members string) replication.Status {
	st := replication.Status{Name: "g"}
	if leader != "" {
		st.Leader = leader + ":1"
	}
	for _, letter := range strings.Split(members, "") {
		host := strings.ToLower(letter)
		st.Members = append(st.Members, replication.Member{Address: host + ":1", Down: letter != host})
	}
	return st
}

func TestWatcherTellsOfEachChangeOnce(t *testing.T) {
	var w Watcher
	for _, step := range []struct{ leader, members, want string }{
		{"", "abc", "[]"},
		{"a", "abc", "[]"},
		{"", "Abc", "[]"},
		{"a", "abc", "[]"},
		{"b", "abc", "[{+switch-master g a 1 b 1} {+slave slave a:1 a 1 @ g b 1}]"},
		{"", "aBc", "[]"},
		{"c", "aBc", "[{+switch-master g b 1 c 1} {+sdown slave b:1 b 1 @ g c 1}]"},
		{"c", "aBc", "[]"},
		{"c", "Abcd", "[{+sdown slave a:1 a 1 @ g c 1} {-sdown slave b:1 b 1 @ g c 1} {+slave slave d:1 d 1 @ g c 1}]"},
		{"d", "Abd", "[{+switch-master g c 1 d 1} {+sdown slave c:1 c 1 @ g d 1}]"},
	} {
		if got := fmt.Sprint(w.Observe(status(step.leader, step.members))); got != step.want {
			t.Errorf("%+v gave %s", step, got)
		}
	}
}
