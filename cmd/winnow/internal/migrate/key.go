package migrate

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/internal/filter"
)

// A key is one of a database's keys, as it was when it was described.
type key struct {
	db       int
	name     string
	typeName string
	size     int64 // about its bytes in memory, or unknownSize
	err      error // why it could not be described
}

const unknownSize = -1

// What TYPE answers.
const (
	absent      = "none"
	hyperLogLog = "string"
	valkeyBloom = "bloomfltr"
	// plainString stands for a string that is no HyperLogLog. No server has a type of this name.
	plainString = "string "
)

// What the commands of a type start with.
const (
	standard = "BF."
	counting = "CF."
	anyType  = "" // winnow's SCANDUMP and LOADCHUNK take every type.
)

var families = map[string]string{
	filter.StandardName: standard, filter.CountingName: counting,
	"CMSk-TYPE": "CMS.", "TopK-TYPE": "TOPK.", "TDIS-TYPE": "TDIGEST.",
}

func (k key) family() string     { return families[k.typeName] }
func (k key) inRedisBloom() bool { return k.family() != "" }
func (k key) isFilter() bool     { return k.family() == standard || k.family() == counting }

func (k key) String() string {
	if k.db != 0 {
		return fmt.Sprintf("%q (database %d)", k.name, k.db)
	}
	return fmt.Sprintf("%q", k.name)
}

// describe asks for the keys' types, and for the sizes of those that may be copied.
func (d database) describe(ctx context.Context, names []string) ([]key, error) {
	pipe := d.Pipeline()
	types := make([]*redis.StatusCmd, len(names))
	for i, name := range names {
		types[i] = pipe.Type(ctx, name)
	}
	if err := d.exec(ctx, pipe); err != nil {
		return nil, err
	}
	db, _ := d.server.Database()
	keys := make([]key, len(names))
	sizes := make([]*redis.IntCmd, len(names))
	for i, answer := range types {
		keys[i] = key{db: db, name: names[i], typeName: answer.Val(), size: unknownSize, err: d.explain(answer.Err())}
		if k := keys[i]; k.inRedisBloom() || d.server.winnow && k.err == nil && k.typeName != absent {
			sizes[i] = pipe.MemoryUsage(ctx, k.name)
		} else if k.typeName == hyperLogLog {
			keys[i].size = denseHyperLogLog
		}
	}
	err := d.exec(ctx, pipe)
	for i, size := range sizes {
		if size != nil && size.Err() == nil {
			keys[i].size = size.Val()
		}
	}
	return keys, err
}

// denseHyperLogLog is the size of one of Redis's HyperLogLogs once it is full.
const denseHyperLogLog = 12304

// tellStringsApart marks the strings that do not start like a HyperLogLog: its magic, a form of 0 or 1, and three zeros.
func (d database) tellStringsApart(ctx context.Context, keys []key) error {
	pipe := d.Pipeline()
	starts := map[*key]*redis.StringCmd{}
	for i, k := range keys {
		if k.typeName == hyperLogLog {
			starts[&keys[i]] = pipe.GetRange(ctx, k.name, 0, 7)
		}
	}
	err := d.exec(ctx, pipe)
	for k, start := range starts {
		k.err = d.explain(start.Err())
		if text := start.Val(); k.err == nil && text != "HYLL\x00\x00\x00\x00" && text != "HYLL\x01\x00\x00\x00" {
			k.typeName = plainString
		}
	}
	return err
}

// shownType is the type as TYPE names it.
func (k key) shownType() string { return strings.TrimSuffix(k.typeName, " ") }

var errVanished = errors.New("it expired or was deleted during the run")

// A deadline is a key's, in Unix milliseconds, or 0 if it has none.
type deadline struct {
	at  int64
	err error
}

func (d database) deadlines(ctx context.Context, keys ...key) ([]deadline, error) {
	answers, err := d.askEach(ctx, "PEXPIRETIME", keys)
	var now int64
	if err == nil && isUnavailable(answers[0].Err()) { // before Redis 7
		answers, err = d.askEach(ctx, "PTTL", keys)
		now = time.Now().UnixMilli()
	}
	if err != nil {
		return nil, err
	}
	deadlines := make([]deadline, len(keys))
	for i, answer := range answers {
		switch ms, err := answer.Int64(); {
		case err != nil:
			deadlines[i].err = d.explain(err)
		case ms == -2:
			deadlines[i].err = errVanished
		case ms >= 0:
			deadlines[i].at = now + ms
		}
	}
	return deadlines, nil
}

func (d database) deadline(ctx context.Context, k key) (int64, error) {
	deadlines, err := d.deadlines(ctx, k)
	if err != nil {
		return 0, err
	}
	return deadlines[0].at, deadlines[0].err
}

// askEach sends a command that takes just a key, for each of them.
func (d database) askEach(ctx context.Context, command string, keys []key) ([]*redis.Cmd, error) {
	pipe := d.Pipeline()
	answers := make([]*redis.Cmd, len(keys))
	for i, k := range keys {
		answers[i] = pipe.Do(ctx, command, k.name)
	}
	return answers, d.exec(ctx, pipe)
}
