package version

import (
	"runtime/debug"
	"testing"
)

func TestVersionComesFromTheReleaseElseTheModule(t *testing.T) {
	built := func(main debug.Module, deps ...*debug.Module) *debug.BuildInfo {
		return &debug.BuildInfo{Main: main, Deps: deps}
	}
	tagged, host := debug.Module{Path: "winnow", Version: "v1.2.0"}, debug.Module{Path: "shop", Version: "v9.0.0"}
	for _, c := range []struct {
		release string
		info    *debug.BuildInfo
		want    string
	}{
		{"v2.0.0", built(tagged), "2.0.0"},
		{"", built(tagged), "1.2.0"},
		{"", built(host, &tagged), "1.2.0"},
		{"", built(host), "devel"},
		{"", built(debug.Module{Path: "winnow", Version: "(devel)"}), "devel"},
		{"", nil, "devel"},
	} {
		if got := describe(c.release, c.info); got != c.want {
			t.Errorf("describe(%q, %v) = %q, want %q", c.release, c.info, got, c.want)
		}
	}
}
