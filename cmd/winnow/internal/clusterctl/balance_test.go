package clusterctl

import (
	"errors"
	"fmt"
	"testing"

	"winnow/internal/slab"
)

func TestOnlyTheTargetsLackOfMemoryEndsTheTries(t *testing.T) {
	refusal := errors.New("the other group refuses: not enough memory: the keys have filled 'maxmemory'")
	if !lacksRoom(refusal) || lacksRoom(fmt.Errorf("a1:6379: %w", slab.ErrOverrun)) {
		t.Error("the target's refusal and the source's overrun are not told apart")
	}
}
