package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// A savePoint is one pair of Redis's save: a snapshot is due after so long, if there were so many changes.
type savePoint struct {
	after   time.Duration
	changes uint64
}

// SnapshotDue reports whether snapshot-interval asks for a snapshot, given the time
// and the number of changes since the last one. The caller knows that something has changed.
func (c *Config) SnapshotDue(elapsed time.Duration, changes uint64) bool {
	if c.SnapshotInterval > 0 && elapsed >= c.SnapshotInterval {
		return true
	}
	return slices.ContainsFunc(c.savePoints, func(p savePoint) bool { return elapsed >= p.after && changes >= p.changes })
}

// snapshotField takes one duration, or the pairs of Redis's save.
var snapshotField = field{
	parse: func(c *Config, text string) (err error) {
		if len(strings.Fields(text)) > 1 {
			return c.setSave(text)
		}
		c.savePoints = nil
		c.SnapshotInterval, err = parseDuration(strings.TrimSpace(text))
		return err
	},
	show: func(c *Config) string {
		if c.savePoints != nil {
			return c.showSave()
		}
		return showSeconds(c.SnapshotInterval)
	},
	example: "90, 90s, 5m, 24h or 7d",
}

var errSave = errors.New("Invalid save parameters")

// setSave reads pairs of seconds and changes. With none, no snapshot is ever due.
func (c *Config) setSave(text string) error {
	words := strings.Fields(text)
	if len(words)%2 != 0 {
		return errSave
	}
	c.SnapshotInterval = 0
	c.savePoints = nil
	for pair := range slices.Chunk(words, 2) {
		seconds, secondsErr := parseInteger(pair[0], 1, maxSeconds)
		changes, changesErr := parseInteger(pair[1], 0, math.MaxInt64)
		if secondsErr != nil || changesErr != nil {
			return errSave
		}
		point := savePoint{time.Duration(seconds) * time.Second, uint64(changes)}
		c.savePoints = append(c.savePoints, point)
		if changes <= 1 && (c.SnapshotInterval == 0 || point.after < c.SnapshotInterval) {
			c.SnapshotInterval = point.after
		}
	}
	return nil
}

func (c *Config) showSave() string {
	if c.savePoints == nil && c.SnapshotInterval > 0 {
		return showSeconds(max(c.SnapshotInterval.Round(time.Second), time.Second)) + " 1"
	}
	pairs := make([]string, len(c.savePoints))
	for i, p := range c.savePoints {
		pairs[i] = fmt.Sprint(showSeconds(p.after), " ", p.changes)
	}
	return strings.Join(pairs, " ")
}
