package integration

import (
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// gives requires a helper's result to be want.
func gives[T any](t *testing.T, cmd interface{ Result() (T, error) }, want T) {
	t.Helper()
	if got, err := cmd.Result(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%v\nwanted %v", cmd, want)
	}
}

// resultOf requires a helper to succeed.
func resultOf[T any](t *testing.T, cmd interface{ Result() (T, error) }) T {
	t.Helper()
	got, err := cmd.Result()
	if err != nil {
		t.Fatal(cmd)
	}
	return got
}

func TestGoRedis(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]redis.Options{"defaults": {}, "RESP2": {Protocol: 2}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			options.Addr = startServer(t).Addr
			rdb := redis.NewClient(&options)
			defer rdb.Close()
			goRedisBloom(t, rdb)
			goRedisCounting(t, rdb)
			goRedisTransactions(t, rdb)
		})
	}
}

func TestGoRedisWithPasswordDatabaseAndName(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--requirepass", "s3cret")
	rdb := redis.NewClient(&redis.Options{Addr: s.Addr, Password: "s3cret", DB: 5, ClientName: "worker"})
	defer rdb.Close()
	gives(t, rdb.BFAdd(t.Context(), "k", "a"), true)
	if info := resultOf(t, rdb.ClientInfo(t.Context())); info.DB != 5 || info.Name != "worker" || info.Resp != 3 {
		t.Errorf("CLIENT INFO gave %+v", info)
	}
}

func goRedisBloom(t *testing.T, rdb *redis.Client) {
	ctx := t.Context()
	gives(t, rdb.BFReserveExpansion(ctx, "bf", 0.001, 1000, 4), "OK")
	gives(t, rdb.BFAdd(ctx, "bf", "a"), true)
	gives(t, rdb.BFMAdd(ctx, "bf", "a", "b"), []bool{false, true})
	gives(t, rdb.BFExists(ctx, "bf", "z"), false)
	gives(t, rdb.BFMExists(ctx, "bf", "b", "z"), []bool{true, false})
	gives(t, rdb.BFCard(ctx, "bf"), 2)
	size := resultOf(t, rdb.BFInfoSize(ctx, "bf")).Size
	gives(t, rdb.BFInfo(ctx, "bf"), redis.BFInfo{Capacity: 1000, Size: size, Filters: 1, ItemsInserted: 2, ExpansionRate: 4})
	gives(t, rdb.BFInsert(ctx, "fixed", &redis.BFInsertOptions{Capacity: 50, Error: 0.001, NonScaling: true}, "a"), []bool{true})
	gives(t, rdb.BFInfoCapacity(ctx, "fixed"), redis.BFInfo{Capacity: 50})
	for chunk := resultOf(t, rdb.BFScanDump(ctx, "bf", 0)); chunk.Iter != 0; chunk = resultOf(t, rdb.BFScanDump(ctx, "bf", chunk.Iter)) {
		gives(t, rdb.BFLoadChunk(ctx, "copy", chunk.Iter, chunk.Data), "OK")
	}
	gives(t, rdb.BFMExists(ctx, "copy", "a", "z"), []bool{true, false})
}

func goRedisCounting(t *testing.T, rdb *redis.Client) {
	ctx := t.Context()
	gives(t, rdb.CFReserveWithArgs(ctx, "cf", &redis.CFReserveOptions{Capacity: 1000, BucketSize: 4, MaxIterations: 30, Expansion: 2}), "OK")
	gives(t, rdb.CFAdd(ctx, "cf", "a"), true)
	gives(t, rdb.CFAddNX(ctx, "cf", "a"), false)
	gives(t, rdb.CFInsert(ctx, "cf", &redis.CFInsertOptions{NoCreate: true}, "a", "b"), []bool{true, true})
	gives(t, rdb.CFInsertNX(ctx, "cf", nil, "b", "c"), []int64{0, 1})
	gives(t, rdb.CFCount(ctx, "cf", "a"), 2)
	gives(t, rdb.CFDel(ctx, "cf", "b"), true)
	gives(t, rdb.CFExists(ctx, "cf", "b"), false)
	gives(t, rdb.CFMExists(ctx, "cf", "a", "b"), []bool{true, false})
	info := resultOf(t, rdb.CFInfo(ctx, "cf"))
	info.Size, info.NumBuckets = 0, 0
	if info != (redis.CFInfo{NumFilters: 1, NumItemsInserted: 3, NumItemsDeleted: 1, BucketSize: 4, ExpansionRate: 2, MaxIteration: 30}) {
		t.Errorf("CF.INFO gave %+v", info)
	}
	gives(t, rdb.CFCompact(ctx, "cf"), "OK")
}

func goRedisTransactions(t *testing.T, rdb *redis.Client) {
	ctx := t.Context()
	for i, pipe := range []redis.Pipeliner{rdb.Pipeline(), rdb.TxPipeline()} {
		key := fmt.Sprint("piped", i)
		first, again, _, ttl := pipe.BFAdd(ctx, key, "a"), pipe.BFAdd(ctx, key, "a"), pipe.Expire(ctx, key, time.Hour), pipe.Persist(ctx, key)
		if _, err := pipe.Exec(ctx); err != nil || !first.Val() || again.Val() || !ttl.Val() {
			t.Errorf("pipeline %d: %v, %v, %v, error %v", i, first, again, ttl, err)
		}
	}
	err := rdb.Watch(ctx, func(tx *redis.Tx) error {
		gives(t, rdb.BFAdd(ctx, "watched", "by another connection"), true)
		_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Del(ctx, "watched").Err() })
		return err
	}, "watched")
	if !errors.Is(err, redis.TxFailedErr) {
		t.Errorf("a transaction on a changed key gave %v", err)
	}
}
