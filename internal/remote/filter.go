package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/redis/go-redis/v9"

	"winnow/internal/filter"
)

// A Wanted names a filter, and says how to make it if it is not there.
// A zero Capacity or Error is left to the server's templates and defaults.
type Wanted struct {
	Key      string
	Counting bool
	Capacity uint64
	Error    float64
}

// A Filter is a filter on a server, to which one goroutine adds in batches.
type Filter struct {
	// Existed says that the key was there already, so that Capacity and Error had no effect.
	Existed bool

	server Server
	client *redis.Client
	wanted Wanted
	head   []any // the command up to its items
	args   []any
	texts  []string
	joined []byte
}

// Open connects and checks the key's type. It makes nothing: the first add does.
func (s Server) Open(ctx context.Context, w Wanted) (*Filter, error) {
	client, err := s.Connect(ctx)
	if err != nil {
		return nil, err
	}
	kind, err := client.Type(ctx, w.Key).Result()
	if err = cmp.Or(s.Explain(err), w.fits(kind)); err != nil {
		_ = client.Close()
		return nil, err
	}
	return &Filter{Existed: kind != "none", server: s, client: client, wanted: w, head: w.insert()}, nil
}

func (w Wanted) fits(kind string) error {
	switch {
	case kind == filter.CountingName && !w.Counting:
		return fmt.Errorf("%q is a counting filter, not a standard one", w.Key)
	case kind == filter.StandardName && w.Counting:
		return fmt.Errorf("%q is a standard filter, not a counting one", w.Key)
	}
	return nil
}

// insert gives the settings with every batch, so that a key that expires midway comes back with them.
func (w Wanted) insert() []any {
	args := []any{"BF.INSERT", w.Key}
	if w.Counting {
		args[0] = "CF.INSERT"
	}
	if w.Capacity != 0 {
		args = append(args, "CAPACITY", w.Capacity)
	}
	if w.Error != 0 {
		args = append(args, "ERROR", w.Error)
	}
	return append(args, "ITEMS")
}

// Reserve makes the filter, empty. It needs a Capacity.
func (f *Filter) Reserve(ctx context.Context) error {
	const defaultError = 0.01
	w := f.wanted
	args := []any{"BF.RESERVE", w.Key, cmp.Or(w.Error, defaultError), w.Capacity}
	if w.Counting {
		args = []any{"CF.RESERVE", w.Key, w.Capacity}
		if w.Error != 0 {
			args = append(args, "ERROR", w.Error)
		}
	}
	return f.server.Explain(f.client.Do(ctx, args...).Err())
}

// A Refusal is the server's answer that it did not take some items of a batch.
type Refusal struct {
	Items int
	Cause error
}

func (r *Refusal) Error() string { return r.Cause.Error() }

// Add adds items and sets added[i] if items[i] was new, as every copy is to a
// counting filter. With a *Refusal, added still tells of the other items.
func (f *Filter) Add(ctx context.Context, items [][]byte, added []bool) error {
	replies, err := f.client.Do(ctx, f.command(items)...).Slice()
	if err != nil {
		return f.server.Explain(err)
	}
	var refusal *Refusal
	for i := range items {
		var reply any // RedisBloom ends the reply at its first refusal
		if i < len(replies) {
			reply = replies[i]
		}
		answer, ok := reply.(int64)
		if added[i] = answer == 1; ok && answer >= 0 {
			continue
		}
		if refusal == nil {
			cause, _ := reply.(error)
			refusal = &Refusal{Cause: cmp.Or(cause, errFull)}
		}
		refusal.Items++
	}
	if refusal != nil {
		return refusal
	}
	return nil
}

var errFull = errors.New("the filter is full, or the server has no memory for it to grow")

// command passes pointers into one string, which saves two allocations an item.
func (f *Filter) command(items [][]byte) []any {
	f.joined = f.joined[:0]
	for _, item := range items {
		f.joined = append(f.joined, item...)
	}
	all := string(f.joined)
	f.texts = slices.Grow(f.texts[:0], len(items))[:len(items)]
	f.args = append(f.args[:0], f.head...)
	for i, item := range items {
		f.texts[i], all = all[:len(item)], all[len(item):]
		f.args = append(f.args, &f.texts[i])
	}
	return f.args
}

// Close ends the connection.
func (f *Filter) Close() error { return f.client.Close() }
