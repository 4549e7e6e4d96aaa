package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/internal/filter"
)

const (
	// temporaryInfix follows the filter's own name in that of the temporary key, so that the same template applies.
	temporaryInfix = "~winnow-load~"
	// temporaryLife is how long a temporary key outlives a run that was killed.
	temporaryLife = 10 * time.Minute
	// RenewEvery is how often Replacement.Renew must be called.
	RenewEvery = temporaryLife / 10
)

var errRestarted = errors.New("the server restarted during the load, and may have lost some of the items")

// A Replacement is a filter that is filled under a temporary key, and then takes the place of another.
//
//  1. AddFirst makes the temporary key and gives it a deadline, which Renew keeps moving.
//  2. The other batches go through the embedded Filter. They cannot make the key, so if it
//     is lost they fail, and a filter that lacks its first items is never swapped in.
//  3. Swap gives the key its final deadline and name in one transaction, or Discard deletes it.
//
// One goroutine adds, while another may call Renew and Discard. They share only
// the flag made, which is set once the key's own deadline has been read and may
// be overwritten. Swap is called after the adding goroutine has finished.
type Replacement struct {
	*Filter
	client    *redis.Client
	key       string
	temporary string
	first     Server        // This node served the key at the start.
	runID     string        // This identified its process then.
	ttl       time.Duration // The filter gets this at the swap, unless it is 0.
	made      atomic.Bool
}

// OpenReplacement connects and checks the type of the key to be replaced. It makes nothing yet.
func (s Server) OpenReplacement(ctx context.Context, w Wanted) (*Replacement, error) {
	r := &Replacement{key: w.Key, temporary: TemporaryName(w.Key, temporaryInfix), ttl: w.TTL}
	w.TTL = 0
	var err error
	r.Filter, err = s.Open(ctx, w)
	if err != nil {
		return nil, err
	}
	// RENAME overwrites a key of any type, so here the server would refuse nothing.
	if r.Existed && r.typeName != filter.StandardName && r.typeName != filter.CountingName {
		return nil, fmt.Errorf("%q is not a filter: its type is %s", w.Key, r.typeName)
	}
	r.wanted.Key = r.temporary
	r.first = r.link.node()
	r.runID, err = r.first.runID(ctx)
	if err != nil {
		return nil, err
	}
	r.client = s.Client()
	return r, nil
}

func (s Server) runID(ctx context.Context) (string, error) {
	client := s.Client()
	defer client.Close()
	return s.infoField(ctx, client, "run_id")
}

// AddFirst is Add for the first batch. The deadline is sent in the same write
// as the items, so that a run that is killed leaves no key without one.
func (r *Replacement) AddFirst(ctx context.Context, items [][]byte, added []bool) error {
	r.Prepare(items)
	r.command = AppendCommand(r.command, "PTTL", r.temporary)
	r.command = AppendCommand(r.command, "PEXPIRE", r.temporary, fmt.Sprint(temporaryLife.Milliseconds()))
	if err := r.Send(ctx); err != nil {
		return err
	}
	if err := r.Receive(added); err != nil {
		return err
	}
	templateMs, err := r.readDeadlines(ctx)
	if err != nil {
		return r.explain(err)
	}
	if r.ttl == 0 && templateMs > 0 {
		r.ttl = time.Duration(templateMs) * time.Millisecond
	}
	r.wanted.mustExist = true
	r.made.Store(true)
	return nil
}

// readDeadlines reads the answers to AddFirst's PTTL and PEXPIRE, and returns the first.
// If the key's slot has moved since the items went in, it repeats what was turned away.
func (r *Replacement) readDeadlines(ctx context.Context) (int64, error) {
	templateMs, readErr := r.link.integer()
	_, setErr := r.link.integer()
	if setErr == nil || !r.server.IsCluster() {
		return templateMs, cmp.Or(readErr, setErr)
	}
	if readErr != nil {
		templateMs, readErr = r.client.Do(ctx, "PTTL", r.temporary).Int64()
	}
	return templateMs, cmp.Or(readErr, r.client.PExpire(ctx, r.temporary, temporaryLife).Err())
}

func (l *link) integer() (int64, error) {
	line, err := l.reply()
	if err != nil {
		return 0, err
	}
	n, err := strconv.ParseInt(string(line[1:]), 10, 64)
	if err != nil || line[0] != ':' {
		return 0, unexpected(line)
	}
	return n, nil
}

// Renew keeps the temporary key alive while the input is slow.
// A failure can be ignored: if the key expires, the next batch or the swap fails.
func (r *Replacement) Renew(ctx context.Context) {
	if r.made.Load() {
		_ = r.client.PExpire(ctx, r.temporary, temporaryLife).Err()
	}
}

// Check fails if the server may have lost items that it had acknowledged. Call it before Swap.
func (r *Replacement) Check(ctx context.Context) error {
	runID, err := r.first.runID(ctx)
	if err == nil && runID != r.runID {
		return r.first.Explain(errRestarted)
	}
	return err
}

// Swap puts the new filter in the place of the old one.
func (r *Replacement) Swap(ctx context.Context) error {
	transaction := r.client.TxPipeline()
	if r.ttl == 0 {
		transaction.Persist(ctx, r.temporary)
	} else {
		transaction.PExpire(ctx, r.temporary, r.ttl)
	}
	transaction.Rename(ctx, r.temporary, r.key)
	_, err := transaction.Exec(ctx)
	return r.server.Explain(err)
}

// Discard deletes the temporary key if it is still there, also after an interruption.
// If that fails, the key's deadline removes it. Discard does not close the embedded Filter.
func (r *Replacement) Discard(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_ = r.client.Del(ctx, r.temporary).Err()
	_ = r.client.Close()
}
