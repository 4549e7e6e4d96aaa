package migrate

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/dump"
)

const (
	// temporaryInfix follows a key's own name in that of its temporary key.
	temporaryInfix = "~winnow-migrate~"
	// temporaryLife is how long a temporary key outlives its latest chunk.
	temporaryLife = 10 * time.Minute

	headerOnlyNote = "Cuckoo filters went by CF.LOADCHUNK, since RESTORE could not carry them. Of that command Redis passes only the header " +
		"to its replicas and its log, which now hold those filters empty. Run BGREWRITEAOF on the destination, and have each replica sync in full: " +
		"REPLICAOF NO ONE, FLUSHALL and REPLICAOF again, or in a cluster CLUSTER RESET, MEET and REPLICATE."
)

// chunked is the route of SCANDUMP and LOADCHUNK, in one family of commands. It holds little in memory, and holds up no server.
type chunked struct{ family string }

func (r chunked) digest(ctx context.Context, d database, k key) (string, error) {
	return reader{d, r.family, k}.digest(ctx, nil)
}

func (r chunked) copy(ctx context.Context, j *job, k key) outcome {
	o := j.load(ctx, r.family, k, func(take func(chunk) error) error { return reader{j.from, r.family, k}.read(ctx, take) })
	if o.err == nil && r.family == counting && !j.to.server.winnow {
		j.report.note(headerOnlyNote)
	}
	return o
}

// errEnough ends the reading of a dump in a dry run, which needs only its header.
var errEnough = errors.New("the header was read")

// load sends the chunks that read gives to a temporary key, and then gives that its name.
func (j *job) load(ctx context.Context, family string, k key, read func(take func(chunk) error) error) (o outcome) {
	temporary := remote.TemporaryName(k.name, temporaryInfix)
	var header chunk
	o.err = read(func(c chunk) error {
		switch {
		case !j.to.server.winnow && dump.IsOwn(c.iterator, c.data):
			return errNoLayout
		case j.DryRun:
			return errEnough
		case o.bytes == 0:
			header = c
		}
		o.bytes += int64(len(c.data))
		j.report.moved(int64(len(c.data)))
		return j.to.loadChunk(ctx, family, temporary, c)
	})
	if errors.Is(o.err, errEnough) {
		return outcome{bytes: max(k.size, 0)}
	}
	if o.err == nil {
		o.err = j.to.checkWhole(ctx, family, temporary, header)
	}
	if o.err == nil {
		o.err = j.install(ctx, k, temporary)
	}
	if o.err != nil && o.bytes > 0 {
		j.to.discard(ctx, temporary)
	}
	return o
}

// loadChunk sends one chunk, in a transaction so that the key is never without a deadline.
func (d database) loadChunk(ctx context.Context, family, temporary string, c chunk) error {
	pipe := d.TxPipeline()
	pipe.Do(ctx, family+"LOADCHUNK", temporary, c.iterator, c.data)
	pipe.PExpire(ctx, temporary, temporaryLife)
	_, err := pipe.Exec(ctx)
	return d.explain(err)
}

// checkWhole fails if winnow lacks a byte of a loaded key, as it may after a restart. Redis cannot tell.
func (d database) checkWhole(ctx context.Context, family, temporary string, header chunk) error {
	if family != anyType {
		return d.explain(d.Do(ctx, family+"INFO", temporary).Err())
	}
	// A half-loaded value takes its header again, and a whole one refuses it.
	switch err := d.loadChunk(ctx, family, temporary, header); {
	case refusedWith(err, "BUSYKEY"):
		return nil
	case err == nil:
		return errors.New("the destination lost a part of it while it was loaded")
	default:
		return err
	}
}

// install gives a loaded key its deadline and its name.
func (j *job) install(ctx context.Context, k key, temporary string) error {
	deadline, err := j.from.deadline(ctx, k)
	if err != nil {
		return err
	}
	renamed, err := j.to.rename(ctx, temporary, k.name, deadline, j.Replace)
	switch {
	case deadline != 0 && deadline < time.Now().Add(time.Second).UnixMilli() && refusedWith(err, "no such key"):
		return errVanished
	case err == nil && !renamed:
		return errExists
	default:
		return j.to.explain(err)
	}
}

func (d database) rename(ctx context.Context, from, to string, deadline int64, replace bool) (bool, error) {
	pipe := d.TxPipeline()
	if deadline == 0 {
		pipe.Persist(ctx, from)
	} else {
		pipe.Do(ctx, "PEXPIREAT", from, deadline)
	}
	renamed := redis.NewBoolResult(true, nil)
	if replace {
		pipe.Rename(ctx, from, to)
	} else {
		renamed = pipe.RenameNX(ctx, from, to)
		pipe.Del(ctx, from)
	}
	_, err := pipe.Exec(ctx)
	return renamed.Val(), err
}

// discard deletes a temporary key, also after an interruption. If that fails, it expires by itself.
func (d database) discard(ctx context.Context, temporary string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_ = d.Del(ctx, temporary).Err()
}

// temporaryFor returns the key that a temporary one was made for.
func temporaryFor(name string) (string, bool) {
	at := len(name) - remote.TemporaryTail - len(temporaryInfix)
	if at < 0 || !strings.HasPrefix(name[at:], temporaryInfix) {
		return "", false
	}
	return name[:at], true
}

func isTemporary(name string) bool {
	_, is := temporaryFor(name)
	return is
}

// discardLeftovers deletes the temporary keys that earlier runs left for these keys, which are sorted by name.
// Those of other keys may belong to a run that is under way. What it misses expires by itself.
func (d database) discardLeftovers(ctx context.Context, keys []key) {
	db, _ := d.server.Database()
	l := listing{match: "*" + temporaryInfix + "*", only: db, found: map[int]map[string]struct{}{}}
	if d.server.IsCluster() {
		for _, share := range d.server.Shares() {
			_ = l.addNode(ctx, share.Node)
		}
	} else {
		_ = l.addNode(ctx, d.server.Alone())
	}
	for temporary := range l.found[db] {
		name, is := temporaryFor(temporary)
		_, ours := slices.BinarySearchFunc(keys, name, func(k key, name string) int { return strings.Compare(k.name, name) })
		if is && ours {
			d.discard(ctx, temporary)
		}
	}
}
