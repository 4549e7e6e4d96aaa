package group

import (
	"errors"
	"fmt"
	"time"

	"go.etcd.io/raft/v3"

	"winnow/internal/raftlog"
)

// runApplier keeps the store up with the committed log, until the node stops.
// It has a goroutine of its own, so that a slow entry or a whole load holds up
// neither heartbeats nor the storing of further entries.
func (n *node) runApplier() {
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.ledger.wakeApplier:
		}
		for n.ctx.Err() == nil && n.applySome() {
		}
	}
}

// applySome reports whether there was anything to do.
func (n *node) applySome() bool {
	if n.reignEnded.Swap(false) {
		n.replica.Invalidate() // what watched the keys while this member led hears of no further change
	}
	p := n.ledger.progress()
	var err error
	switch {
	case p.stale:
		err = n.reload()
	case p.applied.Index < p.commit:
		err = n.applyPage(p)
	default:
		return false
	}
	// A failure means nothing if the store or the files were replaced meanwhile.
	if err != nil && n.ledger.generation.Load() == p.generation && !errors.Is(err, raft.ErrCompacted) {
		n.cancel(unreadable(err))
	}
	if n.standing.Load().isLeader {
		n.ledger.wakeNode.Raise() // its reign may be waiting for this
	}
	return true
}

func (n *node) applyPage(p progress) error {
	entries, err := n.log.Entries(p.applied.Index+1, p.commit+1, raftlog.PageBytes)
	if err != nil {
		return err
	}
	point := p.applied
	records := make([][]byte, len(entries))
	for i, e := range entries {
		if point, records[i], err = point.After(e); err != nil {
			return fmt.Errorf("entry %d of the log: %w", e.GetIndex(), err)
		}
	}
	if err := n.replica.Apply(records, func() { n.ledger.noteApplied(point) }); err != nil {
		return fmt.Errorf("entries %d to %d of the log: %w", p.applied.Index+1, point.Index, err)
	}
	return nil
}

// reload empties the store and fills it from the files. A snapshot that is
// running sees that the store is stale, and gives up.
func (n *node) reload() error {
	if !n.takeStore() {
		return nil
	}
	defer n.releaseStore()
	start := time.Now()
	p := n.ledger.progress()
	n.replica.Clear()
	point, err := n.log.Load(n.store, p.commit)
	if err != nil {
		return err
	}
	n.ledger.noteLoaded(point, p.generation)
	if point.Index > 0 {
		n.logger.Info().Int64("keys", n.store.Stats().KeyCount()).Uint64("index", point.Index).
			Stringer("took", time.Since(start).Round(time.Millisecond)).Msg("loaded the group's data")
	}
	return nil
}

// takeStore waits for the right to load or save the whole store. It reports false if the node has stopped.
func (n *node) takeStore() bool {
	select {
	case n.storeInUse <- struct{}{}:
		return true
	case <-n.ctx.Done():
		return false
	}
}

func (n *node) releaseStore() { <-n.storeInUse }
