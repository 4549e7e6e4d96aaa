package integration

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// A redisPayload is one that Redis 8.8 with RedisBloom gave, or a damaged one with its refusal.
type redisPayload struct{ Key, Type, Why, Hex, Error string }

func readJSONFixture[T any](t *testing.T, path string) (rows []T) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &rows)
	}
	if err != nil || len(rows) == 0 {
		t.Fatalf("%s has %d rows: %v", path, len(rows), err)
	}
	return rows
}

func (p redisPayload) bytes(t *testing.T) string {
	data, err := hex.DecodeString(p.Hex)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// replyAsJSON returns a command's reply as encoding/json would read it.
func replyAsJSON(t *testing.T, rdb *redis.Client, command any) (reply any) {
	t.Helper()
	got, err := rdb.Do(t.Context(), command.([]any)...).Result()
	if err != nil && err != redis.Nil { //nolint:errorlint // redis.Nil is never wrapped
		t.Fatalf("%.60v: %v", command, err)
	}
	text, _ := json.Marshal(got)
	_ = json.Unmarshal(text, &reply)
	return reply
}

// The payloads go through a restart, and then out and in again, before they are asked.
func TestRedisPayloadsGiveRedisAnswers(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	payloads := readJSONFixture[redisPayload](t, "../internal/rdb/testdata/payloads.json")
	for _, p := range payloads {
		c.Expect(`+"OK"`, "RESTORE", p.Key, "0", p.bytes(t))
	}
	for _, p := range readJSONFixture[redisPayload](t, "../internal/rdb/testdata/refused.json") {
		c.Expect("-"+strconv.Quote(p.Error), "RESTORE", payloads[0].Key, "0", p.bytes(t), "REPLACE")
	}
	s.Kill()
	s.Restart()
	rdb := s.Client(2)
	for _, p := range payloads {
		dumped := rdb.Dump(t.Context(), p.Key).Val()
		if dumped == "" || dumped[0] != p.bytes(t)[0] {
			t.Errorf("%s does not dump as Redis's: %.20q", p.Key, dumped)
		}
		if err := rdb.RestoreReplace(t.Context(), p.Key, 0, dumped).Err(); err != nil {
			t.Fatal(p.Key, err)
		}
	}
	for _, row := range readJSONFixture[[3]any](t, "testdata/payloads/near.json") {
		key := row[1].([]any)[1].(string)
		allowed := (rdb.TDigestMax(t.Context(), key).Val() - rdb.TDigestMin(t.Context(), key).Val()) / 100
		for i, quantile := range replyAsJSON(t, rdb, row[1]).([]any) {
			got, _ := strconv.ParseFloat(quantile.(string), 64)
			want, _ := strconv.ParseFloat(row[2].([]any)[i].(string), 64)
			if !(math.Abs(got-want) <= allowed) {
				t.Errorf("%v: got %v, want %v", row[1], got, want)
			}
		}
	}
	for _, row := range readJSONFixture[[3]any](t, "testdata/payloads/expected.json") {
		if got := replyAsJSON(t, rdb, row[1]); !reflect.DeepEqual(got, row[2]) {
			t.Errorf("%.30v\nwanted %v\ngot    %v", row[1], row[2], got)
		}
	}
}

func TestDumpNamesAnotherWayForALargeValue(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.Expect(`+"OK"`, "CMS.INITBYDIM", "huge", fmt.Sprint(1<<20), "66")
	if got := c.Do("DUMP", "huge"); !strings.Contains(got, "use SCANDUMP and LOADCHUNK, or winnow export") {
		t.Errorf("got %.200s", got)
	}
}
