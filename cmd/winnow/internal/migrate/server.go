package migrate

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/filter"
)

// A server is one end of a migration, as INFO describes it.
type server struct {
	remote.Server
	winnow    bool
	runID     string
	databases []int // that hold keys
}

func identify(ctx context.Context, address remote.Server) (server, error) {
	s := server{Server: address}
	client, err := address.Connect(ctx)
	if err != nil {
		return s, err
	}
	defer client.Close()
	info, err := client.Info(ctx).Result()
	for line := range strings.Lines(info) {
		name, text, _ := strings.Cut(strings.TrimSpace(line), ":")
		switch name {
		case "winnow_version":
			s.winnow = true
		case "run_id":
			s.runID = text
		default:
			if db, err := strconv.Atoi(strings.TrimPrefix(name, "db")); err == nil {
				s.databases = append(s.databases, db)
			}
		}
	}
	return s, address.Explain(err)
}

func (s server) sameAs(other server) bool {
	return s.runID != "" && s.runID == other.runID || s.WithDatabase(0).String() == other.WithDatabase(0).String()
}

// A database is a client of one of a server's databases.
type database struct {
	*redis.Client
	server server
}

func (s server) open(db int) database {
	s.Server = s.WithDatabase(db)
	return database{s.Client(), s}
}

// A lostError means that a server did not answer, so the run cannot go on.
type lostError struct{ error }

func (e lostError) Unwrap() error { return e.error }

func isLost(err error) bool { return errors.As(err, new(lostError)) }

// isRefusal reports whether err is a server's answer.
func isRefusal(err error) bool { return errors.As(err, new(redis.Error)) }

func refusedWith(err error, words string) bool {
	return isRefusal(err) && strings.Contains(err.Error(), words)
}

// explain says which server an error from its client is about.
func (d database) explain(err error) error {
	err = d.server.Explain(err)
	if err == nil || isRefusal(err) {
		return err
	}
	return lostError{err}
}

// A filterKey is a key that holds a filter.
type filterKey struct {
	db     int
	name   string
	family string // what its commands start with
}

const (
	standard = "BF."
	counting = "CF."
)

var families = map[string]string{filter.StandardName: standard, filter.CountingName: counting}

func (d database) scan(ctx context.Context, match string, visit func(names []string) error) error {
	for cursor := uint64(0); ; {
		names, next, err := d.Scan(ctx, cursor, match, 1000).Result()
		if err == nil && len(names) > 0 {
			err = visit(names)
		}
		cursor = next
		if err != nil || cursor == 0 {
			return d.explain(err)
		}
	}
}

// filters lists the filters whose names match, and calls other for each matching key that is no filter.
func (d database) filters(ctx context.Context, match string, other func(key filterKey, typeName string)) ([]filterKey, error) {
	var filters []filterKey
	db, _ := d.server.Database()
	seen := map[string]bool{} // SCAN may repeat a key
	err := d.scan(ctx, match, func(names []string) error {
		types, err := d.types(ctx, names)
		for i, typeName := range types {
			switch key := (filterKey{db, names[i], families[typeName]}); {
			case seen[key.name] || typeName == "none" || isTemporary(key.name):
			case key.family == "":
				other(key, typeName)
			default:
				seen[key.name] = true
				filters = append(filters, key)
			}
		}
		return err
	})
	return filters, err
}

func (d database) types(ctx context.Context, names []string) ([]string, error) {
	pipe := d.Pipeline()
	answers := make([]*redis.StatusCmd, len(names))
	for i, name := range names {
		answers[i] = pipe.Type(ctx, name)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	types := make([]string, len(names))
	for i, answer := range answers {
		types[i] = answer.Val()
	}
	return types, nil
}

// deadline returns a key's deadline in Unix milliseconds, or 0 if it has none.
func (d database) deadline(ctx context.Context, name string) (int64, error) {
	at, err := d.Do(ctx, "PEXPIRETIME", name).Int64()
	if refusedWith(err, "unknown command") { // before Redis 7
		at, err = d.Do(ctx, "PTTL", name).Int64()
		if at >= 0 {
			at += time.Now().UnixMilli()
		}
	}
	if at == -2 {
		return 0, errVanished
	}
	return max(at, 0), d.explain(err)
}

func unexpected(command string) error {
	return fmt.Errorf("%s gave an answer of the wrong shape", command)
}
