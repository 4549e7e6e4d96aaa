package migrate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/remote"
)

const (
	scanCount = 1000
	// maxDatabases ends the search for databases on a server that takes any number.
	maxDatabases = 1 << 16
)

// A listing gathers the names of the keys that match a pattern.
type listing struct {
	match  string
	only   int  // the database to list, unless all is set
	all    bool // List every database.
	unseen bool // There may be databases that the user can neither select nor learn of.
	found  map[int]map[string]struct{}
}

// names returns the names that match, sorted, for each database that has any.
func (s server) names(ctx context.Context, match string, report *Report) (map[int][]string, error) {
	db, named := s.Database()
	l := listing{match: match, only: db, all: !named, found: map[int]map[string]struct{}{}}
	var err error
	if s.IsCluster() {
		err = remote.Tour{
			Visit:     l.addNode,
			Again:     func(why string) { report.status("listing the keys again: " + why) },
			KeyPrefix: match[:strings.IndexAny(match+"*", `*?[\`)],
		}.Run(ctx, s.Server)
	} else {
		err = l.addNode(ctx, s.Alone())
	}
	if l.unseen && !s.IsCluster() {
		report.note("Only database 0 was read: the user may neither SELECT another nor ask INFO whether others have keys.")
	}
	names := map[int][]string{}
	for db, set := range l.found {
		names[db] = slices.Sorted(maps.Keys(set))
	}
	return names, err
}

// addNode keeps to one connection, since a cursor means nothing to another process, as after a restart or a failover.
func (l *listing) addNode(ctx context.Context, node remote.Server) error {
	client := node.Client()
	defer client.Close()
	conn := client.Conn()
	defer conn.Close()
	err := l.scan(ctx, conn, l.only)
	for db := 1; l.all && err == nil && db < maxDatabases; db++ {
		err = conn.Select(ctx, db).Err()
		switch {
		case isUnavailable(err):
			return node.Explain(l.checkNoOtherDatabase(ctx, conn))
		case refusedWith(err, "ERR"): // past the last
			return nil
		case err == nil:
			err = l.scan(ctx, conn, db)
		}
	}
	return node.Explain(err)
}

func (l *listing) scan(ctx context.Context, conn *redis.Conn, db int) error {
	for cursor := uint64(0); ; {
		names, next, err := conn.Scan(ctx, cursor, l.match, scanCount).Result()
		if len(names) > 0 && l.found[db] == nil {
			l.found[db] = map[string]struct{}{}
		}
		for _, name := range names {
			l.found[db][name] = struct{}{}
		}
		cursor = next
		if err != nil || cursor == 0 {
			return err
		}
	}
}

// checkNoOtherDatabase is for a user who is kept to database 0.
func (l *listing) checkNoOtherDatabase(ctx context.Context, conn *redis.Conn) error {
	info, err := conn.Info(ctx, "keyspace").Result()
	if isRefusal(err) {
		l.unseen = true
		return nil
	}
	for _, field := range slices.Sorted(maps.Keys(remote.InfoFields(info))) {
		if db, err := strconv.Atoi(strings.TrimPrefix(field, "db")); err == nil && db != 0 {
			return fmt.Errorf("database %d has keys, and the user may not SELECT it: allow that, or end the URL in /0", db)
		}
	}
	return err
}

var errValkeyBloom = errors.New("it is a filter of valkey-bloom's, whose hash winnow does not have: add its items again, and leave it out with --match")

// choose returns the keys that hold filters or sketches, and reports the others.
func (j *job) choose(ctx context.Context, names []string) (chosen []key, err error) {
	names = slices.DeleteFunc(names, isTemporary)
	for part := range slices.Chunk(names, scanCount) {
		keys, err := j.from.describe(ctx, part)
		if err == nil && !j.from.server.winnow {
			err = j.from.tellStringsApart(ctx, keys)
		}
		if err != nil {
			return nil, err
		}
		for _, k := range keys {
			switch {
			case k.err != nil:
				j.report.refuse(k, k.err)
			case k.typeName == absent:
			case k.typeName == valkeyBloom:
				j.report.refuse(k, errValkeyBloom)
			case j.from.server.winnow || k.inRedisBloom() || k.typeName == hyperLogLog:
				j.report.expect()
				chosen = append(chosen, k)
			default:
				j.report.otherType(k)
			}
		}
	}
	return chosen, nil
}
