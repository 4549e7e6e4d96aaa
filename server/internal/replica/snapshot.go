package replica

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"winnow/internal/datafile"
	"winnow/internal/filter/redisbloom"
	"winnow/internal/rdb"
	"winnow/internal/redisfile"
	"winnow/internal/replication"
	"winnow/store"
)

// spoolName holds a snapshot while it arrives. A start removes any file with such a name.
const spoolName = "primary.winnow" + datafile.TempSuffix

var errStillLoading = errors.New("a cuckoo filter holds fewer items than it claims, so a CF.LOADCHUNK on the primary may not have finished")

// takeSnapshot replaces the keys by those of the snapshot that the primary has offered.
func (a *attempt) takeSnapshot(ctx context.Context, o offer) error {
	start := time.Now()
	a.snapshotBytes.Store(0)
	a.changeStatus(func(st *status) { st.state = replication.LinkSyncing })
	body, err := a.link.openSnapshot()
	if err != nil {
		return fmt.Errorf("waiting for the snapshot: %w", err)
	}
	body = a.counted(body)
	size := int64(rdb.UnknownSize)
	if a.position.whole {
		defer func() { _ = a.Dir.Remove(spoolName) }() // one that stays is removed at the next start
		if err := a.spool(body); err != nil {
			return fmt.Errorf("receiving the snapshot: %w", err)
		}
		file, err := a.Dir.Open(spoolName)
		if err != nil {
			return err
		}
		defer file.Close()
		size = file.Size()
		body = io.NewSectionReader(file, 0, size)
	}
	if err := a.replaceCopy(ctx, o, body, size); err != nil {
		return fmt.Errorf("loading the snapshot: %w", err)
	}
	a.Logger.Info().Int64("keys", a.Store.Stats().KeyCount()).Int64("bytes", a.snapshotBytes.Load()).
		Stringer("took", time.Since(start).Round(time.Millisecond)).Msg("loaded the primary's snapshot: answering reads")
	a.warnOfGaps()
	return nil
}

func (a *attempt) counted(body io.Reader) io.Reader {
	return readerFunc(func(p []byte) (int, error) {
		n, err := body.Read(p)
		a.snapshotBytes.Add(int64(n))
		return n, err
	})
}

func (a *attempt) spool(body io.Reader) error {
	file, err := a.Dir.Create(spoolName)
	if err != nil {
		return err
	}
	_, err = io.CopyBuffer(file, body, make([]byte, readBuffer))
	return errors.Join(err, file.Close())
}

// replaceCopy leaves either the snapshot's keys or none.
func (a *attempt) replaceCopy(ctx context.Context, o offer, body io.Reader, size int64) error {
	if err := a.beginLoading(ctx); err != nil {
		return err
	}
	defer a.endLoading()
	a.dropCopy(a.position)
	p, err := a.load(ctx, o, body, size)
	if err == nil {
		err = a.saveCopy(p)
	}
	if err != nil {
		a.dropCopy(a.position)
		return err
	}
	a.Engine.SetAccess(replication.ReadOnly)
	a.setPosition(p)
	return nil
}

// beginLoading looks at ctx under the lock under which interrupt ends it, so only one of the two goes ahead.
func (f *Follower) beginLoading(ctx context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.loading = ctx.Err() == nil
	return ctx.Err()
}

func (f *Follower) endLoading() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.loading = false
}

// load fills the empty store, and returns the position of its keys.
func (a *attempt) load(ctx context.Context, o offer, body io.Reader, size int64) (position, error) {
	var missing uint64
	a.replayer = a.Engine.NewReplayer(a.Config())
	a.replayer.Inspect = func(key redisfile.Key) {
		if filter, ok := key.Value.(*redisbloom.Cuckoo); ok {
			missing += filter.Missing()
		}
	}
	in := bufio.NewReaderSize(untilDone(ctx, body), readBuffer)
	if _, err := a.replayer.LoadSnapshot(in, size, 0); err != nil {
		return position{}, err
	}
	if _, err := io.Copy(io.Discard, in); err != nil { // up to the mark
		return position{}, err
	}
	// The chunks that are still to come will not be in the stream. A filter that
	// two snapshots show equally hollow is taken to have been left so.
	a.missing = missing
	if missing > 0 && missing != a.missingBefore {
		return position{}, errStillLoading
	}
	p := a.position.withoutCopy()
	p.whole = true
	p.id = o.id
	p.offset = o.offset
	a.skippedBefore = 0
	return a.withReplayerState(p), nil
}

func untilDone(ctx context.Context, r io.Reader) io.Reader {
	return readerFunc(func(p []byte) (int, error) {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		return r.Read(p)
	})
}

// saveCopy stores the loaded keys. Their position is kept from the log as they are, so no file has it without them.
func (a *attempt) saveCopy(p position) error {
	tx := a.Store.NewTx(0)
	tx.SetRecording(false)
	tx.Lock(store.AllLocks(), true)
	p.record(tx)
	tx.Unlock()
	return a.Files.Save()
}

// warnOfGaps tells what the snapshot had, or should have had, that the copy lacks.
func (a *attempt) warnOfGaps() {
	const examples = 5
	if a.missing > 0 {
		a.Logger.Warn().Uint64("items", a.missing).Msg("cuckoo filters lack items on the primary too: a CF.LOADCHUNK was not finished, or Redis's log has lost it")
	}
	var types, names []string
	for _, key := range a.replayer.Others.Named() {
		if !slices.Contains(types, key.Type) {
			types = append(types, key.Type)
		}
		if len(names) < examples {
			names = append(names, fmt.Sprintf("db%d %.100q", key.DB, key.Name))
		}
	}
	if count := a.replayer.Others.Count(); count > 0 {
		a.Logger.Warn().Int64("keys", count).Strs("types", types).Strs("examples", names).Msg("skipped keys of types that winnow does not have")
	}
}
