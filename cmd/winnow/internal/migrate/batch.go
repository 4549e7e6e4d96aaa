package migrate

import (
	"context"
	"errors"
	"iter"

	"github.com/redis/go-redis/v9"
)

const (
	// batchBytes bounds the keys of one batch together. A larger key goes alone, and in chunks if it can, so as not to hold up a server.
	batchBytes = 4 << 20
	batchKeys  = 500
	// attempts is how often a key is tried that changes, or whose server fails over, while it is copied.
	attempts = 3
)

var (
	errExists  = errors.New("the destination holds something else under that name (--replace overwrites it)")
	errPresent = errors.New("the destination already holds the same")
)

// An outcome is what became of a key. It was copied if err is nil.
type outcome struct {
	bytes int64
	err   error
}

func (k key) isSmall() bool { return k.size != unknownSize && k.size <= batchBytes }

// batches cuts keys into runs of small ones, and large ones by themselves.
func batches(keys []key) iter.Seq[[]key] {
	return func(yield func([]key) bool) {
		var batch []key
		var bytes int64
		for _, k := range keys {
			if !k.isSmall() {
				if !yield([]key{k}) {
					return
				}
				continue
			}
			if len(batch) == batchKeys || bytes+k.size > batchBytes {
				if !yield(batch) {
					return
				}
				batch, bytes = nil, 0
			}
			batch = append(batch, k)
			bytes += k.size
		}
		if len(batch) > 0 {
			yield(batch)
		}
	}
}

// copyBatch reports what became of each key. It fails only if a server is lost.
func (j *job) copyBatch(ctx context.Context, keys []key) error {
	outcomes := []outcome{{err: errNoRoute}}
	if keys[0].isSmall() {
		var err error
		for range attempts {
			outcomes, err = j.copySmall(ctx, keys)
			if !isFailover(err) {
				break
			}
		}
		if err != nil {
			return err
		}
	}
	var sent int64
	defer func() { j.report.moved(sent) }()
	for i, o := range outcomes {
		if o.err == nil {
			sent += o.bytes
		}
		if isDeadEnd(o.err) {
			o = j.copyAlone(ctx, keys[i])
		}
		if isLost(o.err) {
			return o.err
		}
		if o.err != nil && !errors.Is(o.err, errExists) && !errors.Is(o.err, errNoLayout) {
			o.err = j.to.server.blame(keys[i], j.from.server.blame(keys[i], o.err))
		}
		j.report.add(keys[i], o)
	}
	return nil
}

// A parcel is a small key on its way. Once it has an error, the later steps pass it by.
type parcel struct {
	key
	payload  string
	deadline int64
}

// copySmall takes each step for all the keys in one pipeline.
func (j *job) copySmall(ctx context.Context, keys []key) ([]outcome, error) {
	parcels, err := j.from.fetch(ctx, keys)
	if err == nil && !j.Replace {
		err = j.compare(ctx, parcels)
	}
	if err == nil {
		err = j.restore(ctx, parcels)
	}
	outcomes := make([]outcome, len(parcels))
	for i, p := range parcels {
		outcomes[i] = outcome{int64(len(p.payload)), p.err}
	}
	return outcomes, err
}

func (d database) fetch(ctx context.Context, keys []key) ([]parcel, error) {
	payloads, err := d.askEach(ctx, "DUMP", keys)
	if err != nil {
		return nil, err
	}
	deadlines, err := d.deadlines(ctx, keys...)
	if err != nil {
		return nil, err
	}
	parcels := make([]parcel, len(keys))
	for i, k := range keys {
		p := &parcels[i]
		p.key = k
		p.payload, p.err = d.payloadOf(payloads[i])
		if p.err == nil {
			p.deadline, p.err = deadlines[i].at, deadlines[i].err
		}
	}
	return parcels, nil
}

func (d database) payloadOf(answer *redis.Cmd) (string, error) {
	payload, err := answer.Text()
	if errors.Is(err, redis.Nil) {
		return "", errVanished
	}
	return payload, d.explain(err)
}

// compare gives errPresent or errExists to the parcels whose names the destination uses.
func (j *job) compare(ctx context.Context, parcels []parcel) error {
	names := make([]string, len(parcels))
	for i, p := range parcels {
		names[i] = p.name
	}
	theirs, err := j.to.describe(ctx, names)
	if err != nil {
		return err
	}
	pipe := j.to.Pipeline()
	payloads := map[*parcel]*redis.Cmd{}
	for i, k := range theirs {
		switch p := &parcels[i]; {
		case p.err != nil || k.typeName == absent:
		case k.err != nil:
			p.err = k.err
		case k.typeName != p.typeName:
			p.err = errExists
		case k.size == unknownSize || k.size > 4*max(p.size, denseHyperLogLog): // Many of those might not fit in memory.
			p.err = errNoRoute
		default:
			payloads[p] = pipe.Do(ctx, "DUMP", p.name)
		}
	}
	err = j.to.exec(ctx, pipe)
	for p, answer := range payloads {
		switch payload, err := j.to.payloadOf(answer); {
		case errors.Is(err, errVanished):
		case isDeadEnd(err):
			p.err = err
		case err == nil && samePayload(p.payload, payload):
			p.err = errPresent
		default:
			p.err = errExists
		}
	}
	return err
}

func (j *job) restore(ctx context.Context, parcels []parcel) error {
	pipe := j.to.Pipeline()
	answers := map[*parcel]*redis.Cmd{}
	for i := range parcels {
		switch p := &parcels[i]; {
		case p.err != nil:
		case isOwn(p.payload) && !j.to.server.winnow:
			p.err = errNoLayout
		case len(p.payload) > j.to.server.maxArgument:
			p.err = errTooLarge
		case !j.DryRun:
			answers[p] = pipe.Do(ctx, j.restoreCommand(p)...)
		}
	}
	err := j.to.exec(ctx, pipe)
	for p, answer := range answers {
		p.err = j.to.explain(answer.Err())
		if refusedWith(p.err, "BUSYKEY") {
			p.err = errExists
		}
	}
	return err
}

func (j *job) restoreCommand(p *parcel) []any {
	args := []any{"RESTORE", p.name, p.deadline, p.payload}
	if p.deadline != 0 {
		args = append(args, "ABSTTL")
	}
	if j.Replace {
		args = append(args, "REPLACE")
	}
	return args
}
