package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func succeed(t *testing.T, args ...string) {
	t.Helper()
	if r := runWinnow(t, args...); r.Code != 0 {
		t.Fatalf("%q: %+v", args, r)
	}
}

func requireRefusal(t *testing.T, want string, args ...string) {
	t.Helper()
	if r := runWinnow(t, args...); r.Code != 1 || !strings.Contains(r.Stderr, want) {
		t.Errorf("%q: wanted %q, got %+v", args, want, r)
	}
}

// A counting filter moves its entries about, so a dump that mixed two moments would lose items.
func TestExportUnderWrites(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	rdb := s.Client(2)
	items := func(round int) (list []any) {
		for i := range 2000 {
			list = append(list, fmt.Sprint(round, ":", i))
		}
		return list
	}
	s.Dial(2).Expect(`+"OK"`, "CF.RESERVE", "busy", "30000000")
	rdb.CFInsert(t.Context(), "busy", nil, items(0)...)
	done := make(chan struct{})
	var writer sync.WaitGroup
	writer.Go(func() {
		for round := 1; ; round++ {
			select {
			case <-done:
				return
			default:
				rdb.CFInsert(t.Context(), "busy", nil, items(round)...)
			}
		}
	})
	file := filepath.Join(t.TempDir(), "busy.winnow")
	r := runWinnow(t, "export", "busy", "-o", file, "--url", s.URL())
	close(done)
	writer.Wait()
	if r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	succeed(t, "import", "twin", file, "--url", s.URL())
	s.Kill()
	s.Restart()
	rdb = s.Client(2)
	rounds := int(rdb.CFInfo(t.Context(), "twin").Val().NumItemsInserted / 2000)
	for round, whole := range map[int]bool{0: true, rounds - 1: true, rounds: false} {
		found := 0
		for _, has := range rdb.CFMExists(t.Context(), "twin", items(round)...).Val() {
			if has {
				found++
			}
		}
		if whole && found != 2000 || !whole && found > 20 {
			t.Errorf("the file has %d rounds, and %d items of round %d", rounds, found, round)
		}
	}
	s.Dial(2).Expect(":-1", "PTTL", "twin")
}

func TestImportIsWholeOrNothing(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory", "8mb")
	c, url, dir := s.Dial(2), "--url="+s.URL(), t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	c.Expect("[ :1 ]", "BF.INSERT", "large", "CAPACITY", "4000000", "ITEMS", "new")
	c.Expect(":1", "PFADD", "old", "a")
	succeed(t, "export", "large", "-o", in("sound"), url)
	requireRefusal(t, `has no key "nothing"`, "export", "nothing", "-o", in("none"), url)
	requireEntries(t, dir, "sound")
	requireRefusal(t, "OOM", "import", "old", in("sound"), "--replace", url)
	c.Expect(":1", "DEL", "large")

	sound, _ := os.ReadFile(in("sound"))
	for want, content := range map[string]string{
		"cut short":                     string(sound[:len(sound)-2]),
		"damaged":                       string(sound) + "more",
		"a later winnow":                string(sound[:8]) + "\x02" + string(sound[9:]),
		"not a file from winnow export": "apple\npear\n",
	} {
		if err := os.WriteFile(in("bad"), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		requireRefusal(t, want, "import", "old", in("bad"), "--replace", url)
	}
	requireRefusal(t, "--replace overwrites it", "import", "old", in("sound"), url)
	c.Expect(`[ "old" ]`, "KEYS", "*")
	c.Expect(":1", "PFCOUNT", "old")

	c.Expect(`+"OK"`, "ACL", "SETUSER", "tenant", "on", ">p", "+@all", "-@dangerous", "~old*")
	piped := winnowCommand(t, "import", "old", "-", "--replace", "--url", "redis://tenant:p@"+s.Addr)
	piped.Stdin = strings.NewReader(string(sound))
	if r := runCommand(t, piped); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	c.Expect(`[ "old" ]`, "KEYS", "*")
	c.Expect("[ :1 :0 ]", "BF.MEXISTS", "old", "new", "other")
}
