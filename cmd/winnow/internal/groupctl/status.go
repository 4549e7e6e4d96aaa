package groupctl

import (
	"context"
	"fmt"
	"slices"
	"time"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/replication"
)

// statusTimeout is short, since a member answers GROUP STATUS without waiting for anything.
const statusTimeout = 2 * time.Second

// call sends one command on a connection of its own. Its error is already explained.
func call(ctx context.Context, server remote.Server, args ...any) (any, error) {
	client := server.Client()
	defer client.Close()
	stop := context.AfterFunc(ctx, func() { _ = client.Close() }) // go-redis does not notice a cancellation while it reads
	defer stop()
	reply, err := client.Do(ctx, args...).Result()
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	}
	return reply, server.Explain(err)
}

// askStatus returns what one member knows of its group.
func askStatus(ctx context.Context, server remote.Server) (replication.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	reply, err := call(ctx, server, "GROUP", "STATUS")
	if err != nil {
		return replication.Status{}, err
	}
	st := parseStatus(reply)
	if st.Address == "" {
		return st, fmt.Errorf("%s: its reply to GROUP STATUS is not winnow's", server)
	}
	return st, nil
}

// fields are a map of RESP2. A field that is missing, or of another type, reads as zero.
type fields map[string]any

func parseFields(reply any) fields {
	list, _ := reply.([]any)
	f := fields{}
	for pair := range slices.Chunk(list, 2) {
		if name, ok := pair[0].(string); ok && len(pair) == 2 {
			f[name] = pair[1]
		}
	}
	return f
}

func (f fields) text(name string) string {
	text, _ := f[name].(string)
	return text
}

func (f fields) number(name string) uint64 {
	n, _ := f[name].(int64)
	return uint64(max(n, 0))
}

func parseStatus(reply any) replication.Status {
	f := parseFields(reply)
	st := replication.Status{
		Name: f.text("name"), Address: f.text("address"), State: replication.State(f.text("state")),
		Problem: f.text("problem"), Ready: f.number("ready") == 1, Leader: f.text("leader"), Term: f.number("term"),
		Last: f.number("last-index"), Commit: f.number("commit-index"), Applied: f.number("applied-index"),
	}
	if ms := f.number("last-change-ms"); ms > 0 {
		st.LastChange = time.UnixMilli(int64(ms))
	}
	members, _ := f["members"].([]any)
	for _, member := range members {
		m := parseFields(member)
		st.Members = append(st.Members, replication.Member{
			Address: m.text("address"), State: replication.State(m.text("state")), Learner: m.number("voter") == 0, Down: m.number("up") == 0,
			Silence: time.Duration(m.number("silence-ms")) * time.Millisecond, Applied: m.number("applied-index"),
		})
	}
	return st
}
