package groupctl

import (
	"context"
	"fmt"
	"time"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/replication"
)

// statusTimeout is short, since a member answers GROUP STATUS without waiting for anything.
const statusTimeout = 2 * time.Second

// askStatus returns what one member knows of its group.
func askStatus(ctx context.Context, server remote.Server) (replication.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	reply, err := server.Call(ctx, "GROUP", "STATUS")
	if err != nil {
		return replication.Status{}, err
	}
	st := parseStatus(reply)
	if st.Address == "" {
		return st, fmt.Errorf("%s: its reply to GROUP STATUS is not winnow's", server)
	}
	return st, nil
}

func parseStatus(reply any) replication.Status {
	f := remote.ParseRecord(reply)
	st := replication.Status{
		Name: f.Text("name"), Address: f.Text("address"), State: replication.State(f.Text("state")),
		Problem: f.Text("problem"), Ready: f.Number("ready") == 1, Leader: f.Text("leader"), Term: uint64(f.Number("term")),
		Last: uint64(f.Number("last-index")), Commit: uint64(f.Number("commit-index")), Applied: uint64(f.Number("applied-index")),
	}
	if ms := f.Number("last-change-ms"); ms > 0 {
		st.LastChange = time.UnixMilli(ms)
	}
	for _, member := range f.List("members") {
		m := remote.ParseRecord(member)
		st.Members = append(st.Members, replication.Member{
			Address: m.Text("address"), State: replication.State(m.Text("state")), Learner: m.Number("voter") == 0, Down: m.Number("up") == 0,
			Silence: time.Duration(m.Number("silence-ms")) * time.Millisecond, Applied: uint64(m.Number("applied-index")),
		})
	}
	return st
}
