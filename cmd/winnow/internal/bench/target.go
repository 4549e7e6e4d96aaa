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
}

func newTarget(ctx context.Context, server remote.Server) (*target, error) {
	client, err := server.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	t := &target{Server: server, prefix: "bench:" + strings.ToLower(rand.Text()[:10]) + ":"}
	if err := client.Do(ctx, "BF.EXISTS", key(t.prefix, 0), "x").Err(); err != nil {
		return nil, fmt.Errorf("%s does not take BF commands: %w", server, err)
	}
	t.counting = client.Do(ctx, "CF.EXISTS", key(t.prefix, 0), "x").Err() == nil
	return t, nil
}

// prepare makes the workload's filters and puts the first items in them.
func (t *target) prepare(ctx context.Context, w workload, capacity uint64) error {
	c, err := dial(ctx, t.Server)
	if err != nil {
		return err
	}
	defer c.finish()
	capacity, items := w.fill(capacity)
	for k := range w.keys {
		if err := prepareKey(ctx, c, w, key(t.prefix, k), capacity, items); err != nil {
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
	c, err := dial(context.WithoutCancel(ctx), t.Server)
	if err != nil {
		return err
	}
	defer c.Close()
	for from := 0; from < w.keys; from += batch {
		args := []string{"DEL"}
		for k := from; k < min(from+batch, w.keys); k++ {
			args = append(args, key(t.prefix, k))
		}
		if err := c.queue(1, args...); err != nil {
			return err
		}
	}
	return c.flush()
}

// A round is one timed run of a workload on a target.
type round struct {
	request  *request
	length   time.Duration
	maxItems uint64

	items   uint64
	elapsed time.Duration
	waits   []time.Duration // from each request to the end of its reply
}

func (t *target) run(ctx context.Context, r *round) error {
	conns := make([]*conn, r.request.conns)
	for i := range conns {
		c, err := dial(ctx, t.Server)
		if err != nil {
			return err
		}
		defer c.finish()
		conns[i] = c
	}
	return cmp.Or(r.keepInFlight(ctx, conns), ctx.Err())
}

// keepInFlight keeps one request in flight on every connection, from one goroutine.
func (r *round) keepInFlight(ctx context.Context, conns []*conn) error {
	start := time.Now()
	for _, c := range conns {
		if err := c.send(r.request.next()); err != nil {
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
	if err := c.await(r.request.replyLines()); err != nil {
		return err
	}
	r.items += uint64(len(r.request.serialAt))
	r.waits = append(r.waits, time.Since(c.sent))
	if last {
		return nil
	}
	return c.send(r.request.next())
}
