package remote

import (
	"context"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// A follower is the hook that makes a client follow a cluster's slots. go-redis's own cluster client
// will not do: it sends a write again after a broken connection, and cannot be used on a lone server.
//
// Commands without a key stay at the URL's own address. Those of a pipeline go each to its own
// node, so they keep their order only among those that are redirected alike. A transaction goes whole.
type follower struct{ Server }

func (follower) DialHook(next redis.DialHook) redis.DialHook { return next }

func (f follower) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		return f.pipeline(ctx, []redis.Cmder{cmd}, func(ctx context.Context, _ []redis.Cmder) error {
			cmd.SetErr(next(ctx, cmd))
			return cmd.Err()
		})
	}
}

func (f follower) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if len(cmds) > 2 && cmds[0].Name() == "multi" {
			return f.transaction(ctx, cmds, next)
		}
		return f.pipeline(ctx, cmds, next)
	}
}

// keyCommands are those of the keyspace that have a key first, with whether they only read.
// A command that is missing here still follows redirects, but starts at the URL's own address.
var keyCommands = map[string]bool{
	"type": true, "exists": true, "dump": true, "ttl": true, "pttl": true, "pexpiretime": true, "getrange": true,
	"del": false, "unlink": false, "restore": false, "rename": false, "renamenx": false, "copy": false,
	"persist": false, "expire": false, "pexpire": false, "pexpireat": false, "pfadd": false, "pfcount": true,
	"scandump": true, "loadchunk": false,
}

// readingVerbs end the names of the commands of filters and sketches that only read.
var readingVerbs = []string{"exists", "mexists", "info", "stats", "card", "count", "query", "scandump"}

// keyOf returns a command's key, if it is known to have one, and whether the command only reads.
func keyOf(cmd redis.Cmder) (key string, found, reads bool) {
	name, args := cmd.Name(), cmd.Args()
	reads, found = keyCommands[name]
	if _, verb, dotted := strings.Cut(name, "."); dotted {
		found, reads = true, slices.Contains(readingVerbs, verb)
	}
	if name == "memory" && len(args) > 2 { // MEMORY USAGE key
		args, found, reads = args[1:], true, true
	}
	if !found || len(args) < 2 {
		return "", false, false
	}
	key, found = args[1].(string)
	return key, found, reads
}

// A leg is a command that has yet to be answered.
type leg struct {
	cmd redis.Cmder
	to  *hop // nil for its key's owner
}

func (f follower) hopOf(l leg) hop {
	if l.to != nil {
		return *l.to
	}
	if key, found, _ := keyOf(l.cmd); found {
		return hop{address: f.owner(key)}
	}
	return hop{}
}

// again is journey.again for a command. One without a key is about the URL's own node, and no other can answer it.
func again(j *journey, at hop, cmd redis.Cmder) (*hop, bool) {
	if cmd.Err() == nil || cmd.Name() == "watch" { // A watch is of no use on another connection.
		return nil, false
	}
	_, found, reads := keyOf(cmd)
	if _, redirected := parseRedirect(cmd.Err(), ""); !found && !redirected {
		return nil, false
	}
	return j.again(at, cmd.Err(), reads)
}

func (f follower) pipeline(ctx context.Context, cmds []redis.Cmder, home redis.ProcessPipelineHook) error {
	legs := make([]leg, len(cmds))
	for i, cmd := range cmds {
		legs[i].cmd = cmd
	}
	j := journey{Server: f.Server}
	for len(legs) > 0 {
		byHop := map[hop][]redis.Cmder{}
		for _, l := range legs {
			at := f.hopOf(l)
			byHop[at] = append(byHop[at], l.cmd)
		}
		legs = legs[:0]
		for at, share := range byHop {
			f.send(ctx, at, share, home)
			for _, cmd := range share {
				if to, ok := again(&j, at, cmd); ok {
					legs = append(legs, leg{cmd, to})
				}
			}
		}
		if len(legs) > 0 && j.pause(ctx) != nil {
			break
		}
	}
	return firstError(cmds)
}

// send sends commands to one node, and leaves its outcome in each.
func (f follower) send(ctx context.Context, at hop, cmds []redis.Cmder, home redis.ProcessPipelineHook) {
	setErrors(cmds, nil)
	var err error
	if at.address == "" {
		err = home(ctx, cmds)
	} else {
		_, err = f.nodeClient(at.address).Pipelined(ctx, func(pipe redis.Pipeliner) error {
			for _, cmd := range cmds {
				if at.asking {
					pipe.Do(ctx, "ASKING")
				}
				_ = pipe.Process(ctx, cmd) // This only queues it.
			}
			return nil
		})
	}
	if err != nil && firstError(cmds) == nil { // The connection could not be set up.
		setErrors(cmds, err)
	}
}

// transaction sends commands that start with MULTI and end with EXEC. A cluster
// redirects a transaction before any of it runs, so it can be sent again whole.
func (f follower) transaction(ctx context.Context, wrapped []redis.Cmder, home redis.ProcessPipelineHook) error {
	cmds := wrapped[1 : len(wrapped)-1]
	j := journey{Server: f.Server}
	next := leg{cmd: cmds[0]}
	for {
		setErrors(wrapped, nil)
		var err error
		at := f.hopOf(next)
		if at.address == "" {
			err = home(ctx, wrapped)
		} else {
			err = f.sendTransaction(ctx, at, cmds)
		}
		cause := err
		if redis.IsExecAbortError(err) {
			if i := slices.IndexFunc(cmds, func(cmd redis.Cmder) bool { return !redis.IsExecAbortError(cmd.Err()) }); i >= 0 {
				cause = cmds[i].Err()
			}
		}
		var ok bool
		next.to, ok = j.again(at, cause, false)
		if !ok || j.pause(ctx) != nil {
			return cause
		}
	}
}

func (f follower) sendTransaction(ctx context.Context, at hop, cmds []redis.Cmder) error {
	conn := f.nodeClient(at.address).Conn()
	defer conn.Close()
	if at.asking {
		if err := conn.Do(ctx, "ASKING").Err(); err != nil {
			setErrors(cmds, err)
			return err
		}
	}
	pipe := conn.TxPipeline()
	for _, cmd := range cmds {
		_ = pipe.Process(ctx, cmd) // This only queues it.
	}
	_, err := pipe.Exec(ctx)
	return err
}

func setErrors(cmds []redis.Cmder, err error) {
	for _, cmd := range cmds {
		cmd.SetErr(err)
	}
}

func firstError(cmds []redis.Cmder) error {
	for _, cmd := range cmds {
		if err := cmd.Err(); err != nil {
			return err
		}
	}
	return nil
}
