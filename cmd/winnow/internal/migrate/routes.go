package migrate

import (
	"cmp"
	"context"
	"errors"

	"winnow/cmd/winnow/internal/remote"
)

var (
	errNoRoute  = errors.New("it must go by itself")
	errTooLarge = errors.New("it is larger than the destination takes in one piece: raise its proto-max-bulk-len and client-query-buffer-limit")
	errNoLayout = errors.New("it was created in winnow, and has no RedisBloom form")
	errChanged  = errors.New("it kept changing while it was read: stop its writers")
)

// A route is one way to copy a key by itself.
type route interface {
	// digest is equal for two values only if they are.
	digest(ctx context.Context, d database, k key) (string, error)
	copy(ctx context.Context, j *job, k key) outcome
}

// routes returns the ways that a key may go, the best first.
func (j *job) routes(k key) (routes []route) {
	from, to := j.from.server, j.to.server
	if from.winnow && to.winnow {
		routes = append(routes, chunked{anyType})
	}
	switch {
	case !k.isFilter() || from.oldModule() || to.oldModule():
		return append(routes, whole{})
	case k.family() == counting && !to.winnow: // See headerOnlyNote.
		return append(routes, whole{}, chunked{counting})
	}
	return append(routes, chunked{k.family()}, whole{})
}

// isDeadEnd reports whether err ends a route, but leaves hope for another.
func isDeadEnd(err error) bool {
	return isUnavailable(err) || errors.Is(err, errNoRoute) || errors.Is(err, errTooLarge) ||
		refusedWith(err, "too large for DUMP") || refusedWith(err, "payload version") || refusedWith(err, "payload unpacks")
}

// copyAlone copies one key by the first route that is open.
func (j *job) copyAlone(ctx context.Context, k key) (o outcome) {
	var deadEnd error
	for _, r := range j.routes(k) {
		o = j.copyBy(ctx, r, k)
		if !isDeadEnd(o.err) {
			return o
		}
		deadEnd = cmp.Or(deadEnd, o.err)
	}
	return outcome{err: deadEnd}
}

// copyBy tries again if the key changes or moves while it is read.
func (j *job) copyBy(ctx context.Context, r route, k key) (o outcome) {
	tries := attempts
	if j.from.server.winnow && j.from.server.IsCluster() || j.to.server.winnow && j.to.server.IsCluster() {
		tries = remote.ClusterDumpTries
	}
	for range tries {
		o = outcome{err: j.checkDestination(ctx, r, k)}
		if o.err == nil {
			o = r.copy(ctx, j, k)
		}
		if !mustStartAgain(o.err) {
			break
		}
	}
	return o
}

func mustStartAgain(err error) bool {
	return errors.Is(err, errChanged) || refusedWith(err, "start again") || isFailover(err)
}

// checkDestination returns nil if the key may be copied, errPresent if the destination
// already holds the same, and errExists if it holds something else under that name.
func (j *job) checkDestination(ctx context.Context, r route, k key) error {
	if j.Replace {
		return nil
	}
	typeName, err := j.to.Type(ctx, k.name).Result()
	switch {
	case err != nil || typeName == absent:
		return j.to.explain(err)
	case typeName != k.typeName:
		return errExists
	}
	theirs, err := r.digest(ctx, j.to, k)
	if isLost(err) || isDeadEnd(err) || refusedWith(err, "start again") {
		return err
	}
	if err != nil {
		return errExists
	}
	ours, err := r.digest(ctx, j.from, k)
	switch {
	case err != nil:
		return err
	case ours != theirs:
		return errExists
	}
	return errPresent
}
