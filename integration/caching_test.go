package integration

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/redis/rueidis"
	"github.com/valkey-io/valkey-go"
)

// A cachingClient has default options. exists keeps its answers for an hour, so only an invalidation changes them.
type cachingClient struct {
	add    func(key, item string) error
	exists func(key, item string) (found, cached bool, err error)
}

func connectRueidis(t *testing.T, addr string) cachingClient {
	c, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return cachingClient{
		add: func(key, item string) error {
			return c.Do(t.Context(), c.B().BfAdd().Key(key).Item(item).Build()).Error()
		},
		exists: func(key, item string) (bool, bool, error) {
			reply := c.DoCache(t.Context(), c.B().BfExists().Key(key).Item(item).Cache(), time.Hour)
			found, err := reply.AsBool()
			return found, reply.IsCacheHit(), err
		},
	}
}

func connectValkey(t *testing.T, addr string) cachingClient {
	c, err := valkey.NewClient(valkey.ClientOption{InitAddress: []string{addr}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return cachingClient{
		add: func(key, item string) error {
			return c.Do(t.Context(), c.B().BfAdd().Key(key).Item(item).Build()).Error()
		},
		exists: func(key, item string) (bool, bool, error) {
			reply := c.DoCache(t.Context(), c.B().BfExists().Key(key).Item(item).Cache(), time.Hour)
			found, err := reply.AsBool()
			return found, reply.IsCacheHit(), err
		},
	}
}

// settles waits until the client gives want for the item "a" from its cache.
func (c cachingClient) settles(t *testing.T, key string, want bool) {
	t.Helper()
	eventually(t, fmt.Sprintf("a cached %v from %s", want, key), func() bool {
		found, cached, err := c.exists(key, "a")
		if err != nil {
			t.Fatal(err)
		}
		return cached && found == want
	})
}

func TestClientSideCaching(t *testing.T) {
	t.Parallel()
	for name, connect := range map[string]func(*testing.T, string) cachingClient{"rueidis": connectRueidis, "valkey-go": connectValkey} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startServer(t)
			client, other := connect(t, s.Addr), s.Dial(2)
			cacheFollowsChanges(t, client, other)
			cacheSurvivesRaces(t, client, other)
		})
	}
}

func cacheFollowsChanges(t *testing.T, client cachingClient, other *rawConn) {
	for _, removal := range []string{"DEL k", "PEXPIRE k 1", "RENAME k moved", "BF.CLEAR k", "FLUSHDB", "FLUSHALL"} {
		client.settles(t, "k", false)
		other.Expect(":1", "BF.ADD", "k", "a")
		client.settles(t, "k", true)
		other.Do(splitCommand(t, removal)...)
	}
	client.settles(t, "k", false)
	other.Expect(`+"OK"`, "BF.RESERVE", "k", "0.01", "100", "WINDOW", "1")
	eventually(t, "a cached yes before the window has passed", func() bool {
		addErr := client.add("k", "a")
		_, _, _ = client.exists("k", "a") // fills the cache; the next call meets any error
		found, cached, err := client.exists("k", "a")
		if err = errors.Join(addErr, err); err != nil {
			t.Fatal(err)
		}
		return found && cached
	})
	client.settles(t, "k", false)
}

// cacheSurvivesRaces adds each item just as the client is caching a no for it.
func cacheSurvivesRaces(t *testing.T, client cachingClient, other *rawConn) {
	for i := range 300 {
		key := fmt.Sprint("race", i)
		read := make(chan error)
		go func() {
			_, _, err := client.exists(key, "a")
			read <- err
		}()
		time.Sleep(time.Duration(i%30) * 5 * time.Microsecond)
		other.Expect(":1", "BF.ADD", key, "a")
		if err := <-read; err != nil {
			t.Fatal(err)
		}
		client.settles(t, key, true)
	}
}
