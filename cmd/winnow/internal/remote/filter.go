package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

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

// A Filter is a filter on a server, to which one goroutine adds in batches. It
// writes its own commands: a client's work for each item is several times the server's.
type Filter struct {
	// Existed says that the key was there already, so that Capacity and Error had no effect.
	Existed bool

	server  Server
	wanted  Wanted
	link    *link
	command []byte
}

// Open connects and checks the key's type. It makes nothing: the first add does.
func (s Server) Open(ctx context.Context, w Wanted) (*Filter, error) {
	client, err := s.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	kind, err := client.Type(ctx, w.Key).Result()
	if err = cmp.Or(s.Explain(err), w.fits(kind)); err != nil {
		return nil, err
	}
	return &Filter{Existed: kind != "none", server: s, wanted: w}, nil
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
func (w Wanted) insert() []string {
	args := []string{"BF.INSERT", w.Key}
	if w.Counting {
		args[0] = "CF.INSERT"
	}
	if w.Capacity != 0 {
		args = append(args, "CAPACITY", fmt.Sprint(w.Capacity))
	}
	return append(w.appendError(args), "ITEMS")
}

func (w Wanted) appendError(args []string) []string {
	if w.Error == 0 {
		return args
	}
	return append(args, "ERROR", fmt.Sprint(w.Error))
}

// Reserve makes the filter, empty. It needs a Capacity.
func (f *Filter) Reserve(ctx context.Context) error {
	const defaultError = 0.01
	w := f.wanted
	args := []string{"BF.RESERVE", w.Key, fmt.Sprint(cmp.Or(w.Error, defaultError)), fmt.Sprint(w.Capacity)}
	if w.Counting {
		args = w.appendError([]string{"CF.RESERVE", w.Key, fmt.Sprint(w.Capacity)})
	}
	f.command = AppendCommand(nil, args...)
	if err := f.Send(ctx); err != nil {
		return err
	}
	_, err := f.link.reply()
	return f.server.Explain(err)
}

// Add is Prepare, Send and Receive. Called one by one, they let a batch be
// prepared while the server works on the one before.
func (f *Filter) Add(ctx context.Context, items [][]byte, added []bool) error {
	f.Prepare(items)
	if err := f.Send(ctx); err != nil {
		return err
	}
	return f.Receive(added)
}

// Prepare copies items into the next batch.
func (f *Filter) Prepare(items [][]byte) {
	f.command = appendCommand(f.command[:0], f.wanted.insert(), items)
}

// Send sends the prepared batch. The one before must have been received.
func (f *Filter) Send(ctx context.Context) (err error) {
	if f.link == nil || f.link.stale() {
		f.Close()
		if f.link, err = f.server.link(ctx); err != nil {
			return f.server.Explain(err)
		}
	}
	return f.server.Explain(f.link.send(f.command))
}

// A Refusal is the server's answer that it did not take some items of a batch.
type Refusal struct {
	Items int
	Cause error // of the first
}

func (r *Refusal) Error() string { return r.Cause.Error() }

// Receive sets added[i] if item i of the batch was new, as every copy is to a
// counting filter. With a *Refusal, added still tells of the other items.
func (f *Filter) Receive(added []bool) error {
	head, err := f.link.reply()
	if err != nil {
		return f.server.Explain(err)
	}
	refusal, err := f.link.readAdded(head, added)
	if err != nil || refusal.Items == 0 {
		return f.server.Explain(err)
	}
	refusal.Cause = cmp.Or(refusal.Cause, errFull)
	return &refusal
}

var errFull = errors.New("the filter is full, or the server has no memory for it to grow")

// readAdded reads the elements of the array that head opens. RedisBloom ends it at its first refusal.
func (l *link) readAdded(head []byte, added []bool) (Refusal, error) {
	n, err := strconv.Atoi(string(head[1:]))
	if err != nil || head[0] != '*' || n < 0 || n > len(added) {
		return Refusal{}, unexpected(head)
	}
	clear(added)
	refusal := Refusal{Items: len(added) - n}
	for i := range n {
		switch line, err := l.line(); {
		case err != nil:
			return refusal, err
		case string(line) == ":1":
			added[i] = true
		case string(line) == ":0":
		case line[0] == '-' && refusal.Cause == nil:
			refusal.Items, refusal.Cause = refusal.Items+1, errors.New(string(line[1:]))
		case line[0] == '-' || string(line) == ":-1":
			refusal.Items++
		default:
			return refusal, unexpected(line)
		}
	}
	return refusal, nil
}

// Close ends the connection. Every reply has been read by then, so nothing can be lost.
func (f *Filter) Close() {
	if f.link != nil {
		_ = f.link.Close()
	}
}
