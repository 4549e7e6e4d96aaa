package clusterctl

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"winnow/internal/oneline"
)

const (
	// maxTries is how often one step may fail in a row.
	maxTries = 10
	// newsPeriod is the least time between two lines about one move.
	newsPeriod = 2 * time.Second
)

// balance moves slots until the groups have as many each, and the one with the ID leaving, if any, has none.
// It plans each step from what the leaders say then, so it keeps no state that an interruption could lose.
func (o *Operator) balance(ctx context.Context, leaving string) ([]*view, error) {
	var last step
	var refusal error
	tries := 0
	for {
		leaders, err := o.awaitRest(ctx)
		if err != nil {
			return nil, err
		}
		next, left := nextStep(sharesOf(leaders, leaving))
		if left == 0 {
			return leaders, nil
		}
		from, to := leaders[next.from], leaders[next.to]
		if next != last {
			last, tries = next, 0
			oneline.Print(o.progress, "Moving slots %s from %s to %s (%d slots to go).", next.slots, from.own(), to.own(), left)
		} else if err := o.beforeRetry(ctx, tries, errors.Join(refusal, from.failure(refusal))); err != nil {
			return nil, fmt.Errorf("cannot move slots %s from %s to %s: %w", next.slots, from.own(), to.own(), err)
		}
		tries++
		_, refusal = from.server.Call(ctx, "CLUSTER", "GIVE", to.own().id, next.slots.First, next.slots.Last)
	}
}

// failure returns why the leader's last move failed, unless it has said so already in refusing it.
func (v *view) failure(refusal error) error {
	switch {
	case refusal != nil:
		return nil
	case v.lastFailure == "":
		return errors.New("its leader has changed")
	}
	return errors.New(v.lastFailure)
}

// beforeRetry returns the cause of a failure unless the step is worth another try.
func (o *Operator) beforeRetry(ctx context.Context, tries int, cause error) error {
	if tries == maxTries || isPermanent(cause) || lacksRoom(cause) {
		return cause
	}
	if !strings.Contains(cause.Error(), "knows no other") { // it hears of a new group within moments
		oneline.Print(o.progress, "Trying again: %v", cause)
	}
	return pause(ctx, time.Duration(tries)*100*time.Millisecond)
}

// lacksRoom reports whether a move has failed at the target's maxmemory. One that fails at the source's does better next time.
func lacksRoom(cause error) bool {
	_, refusal, _ := strings.Cut(cause.Error(), "the other group refuses")
	return strings.Contains(refusal, "maxmemory")
}

func sharesOf(leaders []*view, leaving string) (shares []share) {
	for _, v := range leaders {
		shares = append(shares, share{slots: v.own().slots, hasKeys: v.keys > 0, leaving: v.own().id == leaving})
	}
	return shares
}

// awaitRest returns a survey that shows no move.
func (o *Operator) awaitRest(ctx context.Context) ([]*view, error) {
	lastNews := time.Now()
	for wait := pollPause / 4; ; wait = min(2*wait, 5*pollPause) {
		leaders, err := o.survey(ctx)
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(leaders, func(v *view) bool { return v.move != nil })
		if i < 0 {
			return leaders, nil
		}
		if time.Since(lastNews) >= newsPeriod {
			lastNews = time.Now()
			oneline.Print(o.progress, "%s", leaders[i].describeMove())
		}
		if err := pause(ctx, wait); err != nil {
			return nil, err
		}
	}
}

func (v *view) describeMove() string {
	m := v.move
	from, to := v.own().String(), m.other
	if other, found := v.find(m.other); found {
		to = other.String()
	}
	if !m.outgoing {
		from, to = to, from
	}
	return fmt.Sprintf("Slots %s are moving from %s to %s: %s, %s sent for keys of %s.", m.slots, from, to, m.step, size(m.sent), size(m.total))
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }
