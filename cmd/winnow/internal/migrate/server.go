package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/resp"
)

// A server is one end of a migration. What is known of it needs no right beyond that to read.
type server struct {
	remote.Server
	winnow      bool
	files       bool // It is this process, serving what it has read from files.
	replica     bool
	runID       string // "" if the user may not ask
	module      int64  // RedisBloom's version, as 20211 for 2.2.11; or unknownModule, or noModule
	valkey      bool
	maxArgument int
}

const (
	unknownModule = 0
	noModule      = -1
	// firstSoundModule is the first RedisBloom whose SCANDUMP and LOADCHUNK have today's format.
	firstSoundModule = 20211
	// redisMaxArgument is the default of proto-max-bulk-len.
	redisMaxArgument = 512 << 20
)

func identify(ctx context.Context, address remote.Server) (server, error) {
	s := server{Server: address, maxArgument: resp.MaxArgument}
	client, err := address.Connect(ctx)
	if err != nil {
		return s, err
	}
	defer client.Close()
	pipe := client.Pipeline()
	// Without arguments it cannot run, but only a server that lacks it calls it unknown.
	probe := pipe.Do(ctx, "BF.STATS")
	greeting := pipe.Do(ctx, "HELLO", 2)
	info := pipe.Info(ctx)
	if _, err := pipe.Exec(ctx); err != nil && !isRefusal(err) {
		return s, address.Explain(err)
	}
	reply, _ := greeting.Slice()
	hello, fields := remote.Fields(reply), remote.InfoFields(info.Val())
	s.winnow = !refusedWith(probe.Err(), "unknown command")
	s.valkey = hello["server"] == "valkey"
	s.runID = fields["run_id"]
	// A follower in a group of winnows says slave in INFO, but passes commands on to its leader.
	s.replica = !s.IsCluster() && (hello["role"] == "replica" || reply == nil && fields["role"] == "slave")
	if !s.winnow {
		s.module = moduleVersion(ctx, client, hello)
		s.maxArgument = maxArgument(ctx, client)
	}
	return s, nil
}

func moduleVersion(ctx context.Context, client *redis.Client, hello map[string]any) int64 {
	modules, listed := hello["modules"].([]any)
	if !listed { // before Redis 6
		var err error
		modules, err = client.Do(ctx, "MODULE", "LIST").Slice()
		if err != nil {
			return unknownModule
		}
	}
	for _, module := range modules {
		list, _ := module.([]any)
		if fields := remote.Fields(list); fields["name"] == "bf" {
			version, _ := fields["ver"].(int64)
			return version
		}
	}
	return noModule
}

func maxArgument(ctx context.Context, client *redis.Client) int {
	const bulk, buffer = "proto-max-bulk-len", "client-query-buffer-limit"
	longest, err := strconv.Atoi(client.ConfigGet(ctx, bulk).Val()[bulk])
	if err != nil {
		return redisMaxArgument
	}
	if room, err := strconv.Atoi(client.ConfigGet(ctx, buffer).Val()[buffer]); err == nil {
		return min(longest, room-room/64) // The rest of the command counts too.
	}
	return longest
}

// oldModule reports whether the server's RedisBloom has chunks that no later one reads.
func (s server) oldModule() bool { return s.module > 0 && s.module < firstSoundModule }

// blame adds to the failure to copy a key what is known to be wrong with the server's module.
func (s server) blame(k key, err error) error {
	switch {
	case k.typeName == hyperLogLog:
	case s.module == noModule:
		return fmt.Errorf("%w (%s has no RedisBloom)", err, s)
	case s.oldModule() && s.valkey:
		return fmt.Errorf("%w (%s has valkey-bloom, which cannot take RedisBloom's values)", err, s)
	case s.oldModule():
		return fmt.Errorf("%w (%s has RedisBloom %d.%d.%d, and releases before 2.2.11 have other formats: upgrade it first)",
			err, s, s.module/10000, s.module/100%100, s.module%100)
	}
	return err
}

// checkSynced refuses a replica that may lack what its primary has.
func (s server) checkSynced(ctx context.Context) error {
	if !s.replica {
		return nil
	}
	client := s.Client()
	defer client.Close()
	info, err := client.Info(ctx, "replication").Result()
	fields := remote.InfoFields(info)
	switch {
	case isRefusal(err):
		return fmt.Errorf("%s is a replica, and without INFO nothing shows that it has its primary's keys: name the primary", s)
	case err != nil:
		return s.Explain(err)
	case fields["role"] == "slave" && fields["master_link_status"] != "up":
		return fmt.Errorf("%s is a replica whose link to its primary is down, so it may lack keys: name the primary, or wait until it has synced", s)
	}
	return nil
}

func (s server) sameAs(other server) bool {
	if s.files {
		return false
	}
	if s.IsCluster() && other.IsCluster() {
		return slices.ContainsFunc(s.Shares(), func(ours remote.Share) bool {
			return slices.ContainsFunc(other.Shares(), func(theirs remote.Share) bool { return sameAddress(ours.Node, theirs.Node) })
		}) || sameAddress(s.Server, other.Server)
	}
	return s.runID != "" && s.runID == other.runID || sameAddress(s.Server, other.Server)
}

func sameAddress(a, b remote.Server) bool {
	return a.WithDatabase(0).String() == b.WithDatabase(0).String()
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

func (d database) close() {
	_ = d.Close()
	d.server.Disconnect()
}

// exec runs a pipeline. It fails if a server is lost, and leaves refusals in their commands.
func (d database) exec(ctx context.Context, pipe redis.Pipeliner) error {
	cmds, _ := pipe.Exec(ctx)
	for _, cmd := range cmds {
		if err := d.explain(cmd.Err()); isLost(err) {
			return err
		}
	}
	return nil
}

// explain says which server an error from its client is about.
func (d database) explain(err error) error {
	err = d.server.Explain(err)
	if err == nil || isRefusal(err) && !refusedWith(err, "CLUSTERDOWN") {
		return err
	}
	// A cluster of winnows loses no acknowledged write in a failover, so what was under way can just be done again.
	return lostError{err, d.server.winnow && d.server.IsCluster() && remote.IsBroken(err)}
}

// A lostError means that a server did not answer, so the run cannot go on, unless another may take its place.
type lostError struct {
	error
	replaceable bool
}

func (e lostError) Unwrap() error { return e.error }

func isLost(err error) bool { return errors.As(err, new(lostError)) }

func isFailover(err error) bool {
	var lost lostError
	return errors.As(err, &lost) && lost.replaceable
}

// isRefusal reports whether err is a server's answer.
func isRefusal(err error) bool { return errors.As(err, new(redis.Error)) }

func refusedWith(err error, words string) bool {
	return isRefusal(err) && strings.Contains(err.Error(), words)
}

// isUnavailable reports whether err says that the server lacks a command, or that the user may not run it.
func isUnavailable(err error) bool {
	return refusedWith(err, "unknown command") || refusedWith(err, "NOPERM") && refusedWith(err, "to run")
}

func unexpected(command string) error {
	return fmt.Errorf("%s gave an answer of the wrong shape", command)
}
