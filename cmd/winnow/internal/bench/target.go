package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"winnow/cmd/winnow/internal/remote"
)

// A target is a server under test. Every key that it touches starts with
// prefix, which is random, so no key of a user's or of another run is among them.
type target struct {
	remote.Server
	prefix   string
	counting bool // it has the CF commands
	parts    []part
}

// A part is a lone server, or the leader of one of a cluster's groups. Each gets the whole workload, on keys of its own.
type part struct {
	remote.Server
	keyspace
}

func newTarget(ctx context.Context, server remote.Server) (*target, error) {
	client, err := server.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	t := &target{Server: server, prefix: "bench:" + strings.ToLower(rand.Text()[:10]) + ":"}
	if err := client.Do(ctx, "BF.EXISTS", t.prefix, "x").Err(); err != nil {
		return nil, fmt.Errorf("%s does not take BF commands: %w", server, err)
	}
	t.counting = client.Do(ctx, "CF.EXISTS", t.prefix, "x").Err() == nil
	if !server.IsCluster() {
		t.parts = []part{{server, keyspace{prefix: t.prefix}}}
		return t, nil
	}
	for _, share := range server.Shares() {
		p := part{share.Node, keyspace{prefix: t.prefix}}
		for _, slot := range share.Slots {
			p.tags = append(p.tags, remote.Tag(slot))
		}
		t.parts = append(t.parts, p)
	}
	if len(t.parts) == 0 {
		return nil, fmt.Errorf("%s is in a cluster, but does not tell its slots: bench needs CLUSTER SLOTS", server)
	}
	return t, nil
}

// prepare makes the workload's filters and puts the first items in them.
func (p part) prepare(ctx context.Context, w workload, capacity uint64) error {
	c, err := dial(ctx, p.Server)
	if err != nil {
		return err
	}
	defer c.finish()
	capacity, items := w.fill(capacity)
	for k := range w.keys {
		if err := prepareKey(ctx, c, w, p.key(k), capacity, items); err != nil {
			return err
		}
	}
	return c.flush()
}

func prepareKey(ctx context.Context, c *conn, w workload, key string, capacity, items uint64) error {
	const batch = 1024
	size := strconv.FormatUint(capacity, 10)
	reserve := []string{"BF.RESERVE", key, "0.01", size}
	insert := []string{"BF.MADD", key}
	if w.counting() {
		reserve = []string{"CF.RESERVE", key, size}
		insert = []string{"CF.INSERT", key, "ITEMS"}
	}
	var err error
	if !w.unreserved {
		err = c.queue(1, reserve...)
	}
	for from := uint64(0); from < items && err == nil; from += batch {
		args := slices.Clip(insert)
		for serial := from; serial < min(from+batch, items); serial++ {
			args = append(args, w.item(serial))
		}
		err = cmp.Or(c.queue(1+len(args)-len(insert), args...), ctx.Err())
	}
	return err
}

// discard removes the workload's keys, even if the run was interrupted.
func (t *target) discard(ctx context.Context, w workload) error {
	const batch = 1000
	ctx = context.WithoutCancel(ctx)
	client := t.Client() // It finds the keys also if their slots have moved.
	defer client.Close()
	for _, p := range t.parts {
		for from := 0; from < w.keys; from += batch {
			pipe := client.Pipeline()
			for k := from; k < min(from+batch, w.keys); k++ {
				pipe.Del(ctx, p.key(k))
			}
			if _, err := pipe.Exec(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// A round is one timed run of a workload on a target.
type round struct {
	requests []*request // one for each part
	length   time.Duration
	maxItems uint64

	items   uint64
	elapsed time.Duration
	waits   []time.Duration // from each request to the end of its reply
}

func (t *target) run(ctx context.Context, r *round) error {
	var conns []*conn
	for i, p := range t.parts {
		for range r.requests[i].conns {
			c, err := dial(ctx, p.Server)
			if err != nil {
				return err
			}
			defer c.finish()
			c.request = r.requests[i]
			conns = append(conns, c)
		}
	}
	return cmp.Or(r.keepInFlight(ctx, conns), ctx.Err())
}

// keepInFlight keeps one request in flight on every connection, from one goroutine.
func (r *round) keepInFlight(ctx context.Context, conns []*conn) error {
	start := time.Now()
	for _, c := range conns {
		if err := c.send(c.request.next()); err != nil {
			return err
		}
	}
	for last := false; !last; {
		last = r.elapsed >= r.length || r.items >= r.maxItems || ctx.Err() != nil
		for _, c := range conns {
			if err := r.awaitAndResend(c, last); err != nil {
				return err
			}
		}
		r.elapsed = time.Since(start)
	}
	return nil
}

// awaitAndResend counts the reply to the request in flight and, unless that was the last, sends another.
func (r *round) awaitAndResend(c *conn, last bool) error {
	if err := c.await(c.request.replyLines()); err != nil {
		return err
	}
	r.items += uint64(len(c.request.serialAt))
	r.waits = append(r.waits, time.Since(c.sent))
	if last {
		return nil
	}
	return c.send(c.request.next())
}
