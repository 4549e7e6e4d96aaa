package clusterctl

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/slots"
)

// statusTimeout is short, since a server answers CLUSTER STATUS without waiting for anything.
const statusTimeout = 2 * time.Second

// A view is what one server says of its cluster.
type view struct {
	server remote.Server

	cluster, address string
	standing         slots.Standing
	unserved         int64
	abandoned        string // as in slots.Status
	keys             int64
	used, maxMemory  int64
	lastFailure      string
	move             *move // nil unless its group is in one
	// groups has the server's own first.
	groups []group
}

// A group is a line of a view.
type group struct {
	id, leader    string
	members, down []string
	slots         *slots.Set
}

// A move is one in progress.
type move struct {
	outgoing    bool
	other, step string
	slots       slots.Range
	sent, total int64
}

func (v *view) own() group  { return v.groups[0] }
func (v *view) leads() bool { return v.own().leader == v.address }

func (v *view) isInCluster() bool { return v.cluster != "" && v.standing != slots.Left }

func (v *view) find(id string) (group, bool) {
	i := slices.IndexFunc(v.groups, func(g group) bool { return g.id == id })
	return v.groups[max(i, 0)], i >= 0
}

func (g group) String() string { return strings.Join(g.members, ",") }

func ask(ctx context.Context, server remote.Server) (*view, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	reply, err := server.Call(ctx, "CLUSTER", "STATUS")
	if err != nil && strings.Contains(err.Error(), "cluster support disabled") {
		return nil, permanent{fmt.Errorf("%s needs the setting cluster-enabled yes", server)}
	}
	if err != nil {
		return nil, err
	}
	v := parseView(remote.ParseRecord(reply))
	if v.address == "" || len(v.groups) == 0 {
		return nil, permanent{fmt.Errorf("%s: its reply to CLUSTER STATUS is not winnow's", server)}
	}
	v.server = server
	return v, nil
}

func parseView(r remote.Record) *view {
	v := &view{
		cluster: r.Text("cluster-id"), address: r.Text("address"), standing: slots.Standing(r.Text("standing")),
		unserved: r.Number("unserved-slots"), keys: r.Number("keys"), used: r.Number("used-memory"), maxMemory: r.Number("maxmemory"),
		lastFailure: r.Text("last-failure"), abandoned: r.Text("abandoned-group-id"),
	}
	if m := remote.ParseRecord(r["move"]); len(m) > 0 {
		v.move = &move{
			outgoing: m.Text("direction") == "out", other: m.Text("group-id"), step: m.Text("step"),
			slots: slots.Range{First: uint16(m.Number("first-slot")), Last: uint16(m.Number("last-slot"))},
			sent:  m.Number("sent-bytes"), total: m.Number("memory"),
		}
	}
	for _, reply := range r.List("groups") {
		g := remote.ParseRecord(reply)
		v.groups = append(v.groups, group{
			id: g.Text("id"), leader: g.Text("leader"), members: splitList(g.Text("members")), down: splitList(g.Text("down")),
			slots: parseRanges(g.List("slots")),
		})
	}
	return v
}

func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' })
}

func parseRanges(ends []any) *slots.Set {
	set := new(slots.Set)
	for ; len(ends) >= 2; ends = ends[2:] {
		first, _ := ends[0].(int64)
		last, _ := ends[1].(int64)
		if r := (slots.Range{First: uint16(first), Last: uint16(last)}); r.Valid() {
			set.Add(r)
		}
	}
	return set
}
