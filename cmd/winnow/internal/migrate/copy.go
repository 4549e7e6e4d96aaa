package migrate

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/internal/dump"
)

const (
	// A temporary key is this prefix, a hash of the filter's name, a colon and the run.
	temporaryPrefix = "winnow-migrate:"
	keyPrefixLength = len(temporaryPrefix) + 32 + 1
	// temporaryLife is how long a temporary key outlives its latest chunk.
	temporaryLife = 10 * time.Minute
	attempts      = 3
)

var (
	errExists   = errors.New("the destination holds something else under that name (--replace overwrites it)")
	errPresent  = errors.New("the destination already holds the same filter")
	errNoLayout = errors.New("it was created in winnow, and has no RedisBloom form")
)

// temporaryPrefixOf returns how the temporary keys of a filter begin, in every run.
func temporaryPrefixOf(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%s%x:", temporaryPrefix, sum[:16])
}

func isTemporary(name string) bool {
	return strings.HasPrefix(name, temporaryPrefix) && len(name) > keyPrefixLength && name[keyPrefixLength-1] == ':'
}

// temporaries lists the temporary keys in a database, grouped by the prefix that stands for their filter.
func (d database) temporaries(ctx context.Context) (map[string][]string, error) {
	found := map[string][]string{}
	return found, d.scan(ctx, temporaryPrefix+"*", func(names []string) error {
		for _, name := range names {
			if isTemporary(name) {
				found[name[:keyPrefixLength]] = append(found[name[:keyPrefixLength]], name)
			}
		}
		return nil
	})
}

// An outcome is what became of a filter. It was copied if err is nil.
type outcome struct {
	bytes int64
	err   error
}

// migrate copies one filter, and tries again if it changes while it is read. First it deletes the temporary
// keys that earlier runs left for this filter. Those of other filters may belong to a run that is under way.
func (j *job) migrate(ctx context.Context, f filterKey) (o outcome) {
	if leftovers := j.leftovers[temporaryPrefixOf(f.name)]; leftovers != nil {
		if err := j.to.Del(ctx, leftovers...).Err(); err != nil {
			return outcome{err: j.to.explain(err)}
		}
	}
	for range attempts {
		o.err = j.checkDestination(ctx, f)
		if o.err == nil {
			o = j.copy(ctx, f)
		}
		if !errors.Is(o.err, errChanged) && !refusedWith(o.err, "start again") {
			break
		}
	}
	return o
}

// checkDestination returns nil if the filter may be copied, errPresent if the destination
// already holds the same filter, and errExists if it holds something else under that name.
func (j *job) checkDestination(ctx context.Context, f filterKey) error {
	if j.replace {
		return nil
	}
	typeName, err := j.to.Type(ctx, f.name).Result()
	switch {
	case err != nil || typeName == "none":
		return j.to.explain(err)
	case families[typeName] != f.family:
		return errExists
	}
	theirs, err := j.to.digest(ctx, f)
	if isLost(err) {
		return err
	}
	if err != nil {
		return errExists
	}
	ours, err := j.from.digest(ctx, f)
	switch {
	case err != nil:
		return err
	case ours != theirs:
		return errExists
	}
	return errPresent
}

func (j *job) copy(ctx context.Context, f filterKey) (o outcome) {
	temporary := temporaryPrefixOf(f.name) + j.run
	o.err = j.from.read(ctx, f, func(c chunk) error {
		o.bytes += int64(len(c.data))
		j.report.bar.Add(int64(len(c.data)))
		return j.to.load(ctx, f.family, temporary, c)
	})
	if o.err == nil {
		o.err = j.install(ctx, f, temporary)
	}
	if o.err != nil {
		j.to.discard(ctx, temporary)
	}
	return o
}

// load sends one chunk, in a transaction so that the key is never without a deadline.
func (d database) load(ctx context.Context, family, temporary string, c chunk) error {
	pipe := d.TxPipeline()
	loaded := pipe.Do(ctx, family+"LOADCHUNK", temporary, c.iterator, c.data)
	pipe.PExpire(ctx, temporary, temporaryLife)
	_, err := pipe.Exec(ctx)
	if isRefusal(loaded.Err()) {
		err = loaded.Err()
		if !d.server.winnow && dump.IsOwn(c.iterator, c.data) {
			return errNoLayout
		}
	}
	return d.explain(err)
}

// install gives a loaded filter its deadline and its name.
func (j *job) install(ctx context.Context, f filterKey, temporary string) error {
	if err := j.to.Do(ctx, f.family+"INFO", temporary).Err(); err != nil { // winnow refuses this if a byte is missing
		return j.to.explain(err)
	}
	deadline, err := j.from.deadline(ctx, f.name)
	if err != nil {
		return err
	}
	renamed, err := j.to.rename(ctx, temporary, f.name, deadline, j.replace)
	switch {
	case deadline != 0 && refusedWith(err, "no such key"):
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

// discard deletes a temporary key, also after an interruption. If that fails, the key expires by itself.
func (d database) discard(ctx context.Context, temporary string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_ = d.Del(ctx, temporary).Err()
}
