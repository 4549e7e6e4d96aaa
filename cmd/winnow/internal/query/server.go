package query

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/filter"
)

// lookups has the command that asks each type of filter. The last type is Valkey's.
var lookups = map[string]string{filter.StandardName: "BF.MEXISTS", filter.CountingName: "CF.MEXISTS", "bloomfltr": "BF.MEXISTS"}

// OnServer asks the filter at key.
func (j Job) OnServer(ctx context.Context, server remote.Server, key string) error {
	inputSize, err := j.check()
	if err != nil {
		return err
	}
	client, err := server.Connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	f := serverFilter{server: server, client: client, key: key}
	f.typeName, err = client.Type(ctx, key).Result()
	switch {
	case err != nil:
		return server.Explain(err)
	case f.typeName == "none":
		return fmt.Errorf("%s has no key %q", server, key)
	case lookups[f.typeName] == "":
		return fmt.Errorf("%q is no filter: its type is %q", key, f.typeName)
	}
	return j.run(func(items [][]byte, found []bool) error { return f.ask(ctx, items, found) }, inputSize)
}

type serverFilter struct {
	server        remote.Server
	client        *redis.Client
	key, typeName string
}

// ask checks the key's type after each batch, because a key that is gone answers no to everything.
func (f serverFilter) ask(ctx context.Context, items [][]byte, found []bool) error {
	args := append(make([]any, 0, 2+len(items)), lookups[f.typeName], f.key)
	for _, item := range items {
		args = append(args, item)
	}
	answers := redis.NewBoolSliceCmd(ctx, args...)
	pipeline := f.client.Pipeline()
	_ = pipeline.Process(ctx, answers) // This only queues it.
	typeNow := pipeline.Type(ctx, f.key)
	_, err := pipeline.Exec(ctx)
	switch {
	case err != nil:
		return f.server.Explain(err)
	case typeNow.Val() != f.typeName:
		return fmt.Errorf("%q was deleted or expired during the query", f.key)
	case len(answers.Val()) != len(items):
		return fmt.Errorf("%s gave %d answers for %d items", f.server, len(answers.Val()), len(items))
	}
	copy(found, answers.Val())
	return nil
}
