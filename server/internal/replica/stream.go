package replica

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"winnow/internal/config"
	"winnow/internal/rdb"
	"winnow/internal/redisfile"
	"winnow/internal/replication"
	"winnow/store"
)

// stream applies the primary's commands, and returns why it can go on no longer.
func (a *attempt) stream(ctx context.Context, o offer) error {
	p := a.position
	p.id = o.id
	if p != a.position {
		a.storePosition(p)
	}
	a.readyReplayer()
	if err := a.acknowledge(); err != nil { // the primary may be waiting for this, to begin
		return err
	}
	a.noteLinkUp(o)
	commands := redisfile.NewCommandReader(a.link.in, rdb.UnknownSize)
	for ctx.Err() == nil {
		batch, err := commands.Next()
		if err != nil && !isBroken(err) {
			p := a.position
			p.id = "" // the same bytes would come again
			a.storePosition(p)
			return fmt.Errorf("reading the stream, so a new snapshot is needed: %w", err)
		}
		if err == nil {
			err = a.apply(batch)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// readyReplayer makes the replayer go on from the position. After a restart there is none yet.
func (f *Follower) readyReplayer() {
	if f.replayer == nil {
		f.replayer = f.Engine.NewReplayer(f.Config())
		f.replayer.DB = f.position.db
		f.replayer.HasValkeyBloom = f.position.hasValkeyBloom
		f.skippedBefore = f.position.skippedKeys
	}
}

// withReplayerState returns p with what a replayer must be told after a restart.
func (f *Follower) withReplayerState(p position) position {
	p.db = f.replayer.DB
	p.hasValkeyBloom = f.replayer.HasValkeyBloom
	p.skippedKeys = max(f.skippedBefore, uint64(f.replayer.Others.Count()))
	return p
}

func (a *attempt) noteLinkUp(o offer) {
	a.upAt = time.Now()
	a.changeStatus(func(st *status) {
		st.state = replication.LinkUp
		st.problem = ""
		st.broken = false
		if o.full {
			st.fullSyncs++
		} else {
			st.resumptions++
		}
	})
	if !o.full {
		a.Logger.Info().Str("primary", a.position.primary).Int64("offset", o.offset).Msg("resumed the primary's stream")
	}
	if o.full && len(a.shownSizes) == 0 {
		a.Logger.Info().Msg("the primary does not show how it sizes a filter that an add creates: winnow's bf- and cf- settings must be the same")
	}
}

// apply repeats a batch, and moves the position past it.
func (a *attempt) apply(batch redisfile.Batch) error {
	if slices.ContainsFunc(batch.Commands, mayWrite) {
		if err := a.applyWrites(batch); err != nil {
			return err
		}
	} else {
		// A restart may hear these again, so an idle primary need not make the log grow.
		p := a.position
		p.offset += batch.Size
		a.setPosition(p)
	}
	if slices.ContainsFunc(batch.Commands, asksForOffset) {
		return a.acknowledge()
	}
	a.acknowledged.Store(a.position.offset)
	return nil
}

func mayWrite(command [][]byte) bool {
	return !bytes.EqualFold(command[0], []byte("PING")) && !asksForOffset(command)
}

// asksForOffset reports whether a command is REPLCONF GETACK, which a client's WAIT causes. No other REPLCONF is sent.
func asksForOffset(command [][]byte) bool { return bytes.EqualFold(command[0], []byte("REPLCONF")) }

func (a *attempt) acknowledge() error {
	a.acknowledged.Store(a.position.offset)
	return a.link.acknowledge(a.position.offset)
}

func (a *attempt) applyWrites(batch redisfile.Batch) error {
	if err := a.checkLog(); err != nil {
		return err
	}
	if err := a.updateSizes(a.Config()); err != nil {
		return err
	}
	p := a.position
	logged, applyErr := a.replayer.Apply(batch.Commands, func(tx *store.Tx, err error) {
		p = a.withReplayerState(p)
		if err == nil {
			p.offset += batch.Size
		} else {
			p.id = ""
		}
		p.record(tx)
	})
	commitErr := a.Files.Commit(logged)
	a.setPosition(p)
	switch {
	case applyErr != nil:
		return fmt.Errorf("a new snapshot is needed after %w", applyErr)
	case commitErr != nil:
		return fmt.Errorf("the log cannot be written: %w", commitErr)
	}
	return nil
}

// updateSizes gives the replayer the primary's sizes for new filters, and those of own that the primary has not shown.
func (a *attempt) updateSizes(own *config.Config) error {
	if own == a.sizedFrom {
		return nil
	}
	sizes, err := own.WithSizesOf(a.shownSizes)
	if err != nil {
		return fmt.Errorf("the primary's %w", err)
	}
	a.replayer.SetSizes(sizes)
	a.sizedFrom = own
	return nil
}
