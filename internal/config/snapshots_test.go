package config

import (
	"testing"
	"time"
)

func TestSavePairsSayWhenASnapshotIsDue(t *testing.T) {
	started := mustParse(t, texts{"snapshot-interval": "3600 1 60 1000"})
	set, err := mustParse(t, nil).With(Pair{"save", "3600 1  60 1000"})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []*Config{started, set} {
		if shown(c, "save") != "3600 1 60 1000" || c.SnapshotInterval != time.Hour {
			t.Errorf("save is %q, and the interval %v", shown(c, "save"), c.SnapshotInterval)
		}
		for _, at := range []struct {
			seconds time.Duration
			changes uint64
			due     bool
		}{{59, 5000, false}, {60, 999, false}, {60, 1000, true}, {3599, 999, false}, {3600, 1, true}} {
			if c.SnapshotDue(at.seconds*time.Second, at.changes) != at.due {
				t.Errorf("wrong at %+v", at)
			}
		}
	}
	for _, never := range []Pair{{"save", ""}, {"snapshot-interval", "0"}} {
		if c, err := started.With(never); err != nil || c.SnapshotDue(24*time.Hour, 1e6) {
			t.Errorf("%v leaves a snapshot due, or fails with %v", never, err)
		}
	}
	for _, bad := range []string{"60", "60 1 5", "0 1", "60 -1", "1m 1"} {
		_, err := started.With(Pair{"save", bad})
		wantError(t, err, "Invalid save parameters")
	}
}
