package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// A Filter is a filter on a server, to which one goroutine adds in batches. It
// encodes its own commands, because go-redis would spend several times as long on
// each item as the server does.
type Filter struct {
	// Existed says that the key was there already, so the wanted settings have no effect.
	Existed bool

	typeName string // This is what TYPE answered at the start.
	server   Server
	wanted   Wanted
	link     keyLink
	command  []byte // This is the batch that is prepared, while the link holds the one that is sent.
}

// Open connects and checks the key's type. It makes nothing: the first add does.
func (s Server) Open(ctx context.Context, w Wanted) (*Filter, error) {
	client, err := s.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	typeName, err := client.Type(ctx, w.Key).Result()
	if err != nil {
		return nil, s.Explain(err)
	}
	if err := w.checkType(typeName); err != nil {
		return nil, err
	}
	if w.Window != 0 || w.TTL != 0 || w.Keep {
		// RedisBloom ignores some options that it does not know, and would make a filter that never forgets.
		version, err := s.infoField(ctx, client, "winnow_version")
		if err != nil {
			return nil, err
		}
		if version == "" {
			return nil, fmt.Errorf("%s is not winnow, so it cannot make a filter with a window or a deadline", s)
		}
	}
	return &Filter{Existed: typeName != absent, typeName: typeName, server: s, wanted: w, link: s.keyLink(w.Key)}, nil
}

// infoField returns a field of INFO's server section, or "" if there is no such field.
func (s Server) infoField(ctx context.Context, client *redis.Client, name string) (string, error) {
	info := client.InfoMap(ctx, "server")
	return info.Item("Server", name), s.Explain(info.Err())
}

// Reserve makes the filter, empty. It needs a Capacity.
func (f *Filter) Reserve(ctx context.Context) error {
	f.command = AppendCommand(nil, f.wanted.reserveCommand()...)
	if err := f.Send(ctx); err != nil {
		return err
	}
	_, err := f.link.firstReply()
	return f.explain(err)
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
	f.command = appendCommand(f.command[:0], f.wanted.insertCommand(), items)
}

// Send sends the prepared batch. The one before must have been received.
func (f *Filter) Send(ctx context.Context) error {
	request := f.command
	f.command = f.link.request[:0]
	return f.explain(f.link.post(ctx, request))
}

// explain names the node that serves the filter.
func (f *Filter) explain(err error) error { return f.link.node().Explain(err) }

// A Refusal is the server's answer that it did not take some items of a batch.
type Refusal struct {
	Items int
	Cause error // of the first
}

func (r *Refusal) Error() string { return r.Cause.Error() }

// Receive sets added[i] if item i of the batch was new, as every copy is to a
// counting filter. With a *Refusal, added still tells of the other items.
func (f *Filter) Receive(added []bool) error {
	head, err := f.link.firstReply()
	if err != nil {
		return f.explain(err)
	}
	refusal, err := f.link.readAdded(head, added)
	if err != nil || refusal.Items == 0 {
		return f.explain(err)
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
		line, err := l.line()
		switch {
		case err != nil:
			return refusal, err
		case string(line) == ":1":
			added[i] = true
		case string(line) == ":0":
		case line[0] == '-' && refusal.Cause == nil:
			refusal.Items++
			refusal.Cause = errors.New(string(line[1:]))
		case line[0] == '-' || string(line) == ":-1":
			refusal.Items++
		default:
			return refusal, unexpected(line)
		}
	}
	return refusal, nil
}

// Close ends the connection. Every reply has been read by then, so nothing can be lost.
func (f *Filter) Close() { f.link.close() }
