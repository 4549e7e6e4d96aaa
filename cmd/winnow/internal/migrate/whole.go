package migrate

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"winnow/commands"
	"winnow/internal/dump"
	"winnow/internal/rdb"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// whole is the route of DUMP and RESTORE, which is Redis's only one for sketches. It holds the value
// in memory. winnow takes and gives a large value only in chunks, so those are put together or cut here.
type whole struct{}

func (whole) digest(ctx context.Context, d database, k key) (string, error) {
	payload, err := d.payload(ctx, k)
	sum := sha256.Sum256([]byte(plainest(payload)))
	return string(sum[:]), err
}

func (whole) copy(ctx context.Context, j *job, k key) outcome {
	if k.size > int64(j.to.server.maxArgument) && k.isFilter() && !j.to.server.winnow {
		return outcome{err: errTooLarge}
	}
	if !k.isSmall() {
		j.holding.Lock()
		defer j.holding.Unlock()
	}
	p := parcel{key: k}
	p.payload, p.err = j.from.payload(ctx, k)
	if p.err == nil {
		p.deadline, p.err = j.from.deadline(ctx, k)
	}
	if p.err != nil {
		return outcome{err: p.err}
	}
	if !j.to.server.winnow && !j.from.server.winnow {
		p.payload = plainest(p.payload) // An earlier Redis refuses a later one's version.
	}
	if j.to.server.winnow && !isOwn(p.payload) && !k.isSmall() {
		if o := j.loadPayload(ctx, p); !isDeadEnd(o.err) {
			return o
		}
	}
	parcels := []parcel{p}
	if err := j.restore(ctx, parcels); err != nil {
		return outcome{err: err}
	}
	if j.to.server.winnow && !isOwn(p.payload) && k.isSmall() && isDeadEnd(parcels[0].err) {
		return j.loadPayload(ctx, p)
	}
	return outcome{int64(len(p.payload)), parcels[0].err}
}

// payload returns what DUMP gives, or would give if the value were not too large for that.
func (d database) payload(ctx context.Context, k key) (string, error) {
	payload, err := d.payloadOf(d.Do(ctx, "DUMP", k.name))
	if !refusedWith(err, "too large for DUMP") {
		return payload, err
	}
	edit := value.Edit{Pool: slab.NewPool(0)}
	defer edit.Pool.Forget()
	var draft *dump.Draft
	defer func() {
		if draft != nil {
			value.Free(draft, edit.Pool)
		}
	}()
	err = reader{d, anyType, k}.read(ctx, func(c chunk) (err error) {
		if draft == nil {
			draft, err = dump.Any(commands.Types()).Begin(c.iterator, c.data, edit.Pool)
			return err
		}
		edit.Log = edit.Log[:0]
		return draft.Load(c.iterator, c.data, &edit)
	})
	if err != nil {
		return "", err
	}
	if draft == nil || draft.Finished() == nil {
		return "", unexpected("SCANDUMP")
	}
	encoded, err := rdb.AppendPayload(nil, draft.Finished())
	if errors.Is(err, rdb.ErrNoForm) {
		return "", errNoLayout
	}
	return string(encoded), err
}

// loadPayload sends one of Redis's payloads to winnow in chunks.
func (j *job) loadPayload(ctx context.Context, p parcel) outcome {
	pool := slab.NewPool(0)
	defer pool.Forget()
	v, err := rdb.ReadPayload([]byte(p.payload), pool)
	if err != nil {
		return outcome{err: fmt.Errorf("its dump cannot be read: %w", err)}
	}
	defer value.Free(v, pool)
	return j.load(ctx, anyType, p.key, func(take func(chunk) error) error {
		for data := range dump.Chunks(v) {
			if err := take(chunk{data: data}); err != nil {
				return err
			}
		}
		return nil
	})
}

// isOwn reports whether a payload is in winnow's format, which Redis does not read.
func isOwn(payload string) bool { return dump.IsPayload([]byte(payload[:min(len(payload), 16)])) }

// plainest returns a payload of Redis's as winnow writes it, so that equal values give equal ones, in a
// version that every Redis takes. Servers differ in what they compress, and save bytes that mean nothing.
// It returns any other payload as it is.
func plainest(payload string) string {
	if isOwn(payload) {
		return payload
	}
	pool := slab.NewPool(0)
	defer pool.Forget()
	v, err := rdb.ReadPayload([]byte(payload), pool)
	if err != nil {
		return payload
	}
	defer value.Free(v, pool)
	plain, err := rdb.AppendPayload(nil, v)
	if err != nil {
		return payload
	}
	return string(plain)
}

func samePayload(a, b string) bool { return a == b || plainest(a) == plainest(b) }
