package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestMigrateRestoresABackup(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	from, to := launch{Dir: data}.start(t), startServer(t)
	dir := filepath.Join(t.TempDir(), to.Addr) // a name that a server could have too
	questions := fillEveryType(t, from.Client(2), "")
	c := from.Dial(2)
	c.Expect(`+"OK"`, "SELECT", "3")
	c.Expect(`[ :1 ]`, "BF.INSERT", "elsewhere", "ITEMS", "a")
	requireMigration(t, runWinnow(t, "backup", dir, "--url", from.URL()), 0, "9 keys")

	const all = "4 filters and 5 sketches"
	requireMigration(t, runMigration(t, dir, to.URL(), "--dry-run"), 0, "Would copy "+all)
	requireMigration(t, runMigration(t, dir, to.URL(), "--match", "bf*"), 0, "Copied 2 filters (")
	requireMigration(t, runMigration(t, dir, to.URL()), 0, "Copied 2 filters and 5 sketches", "the same: 2 filters")
	requireSameAnswers(t, from.Client(2), to.Client(2), questions)
	d := to.Dial(2)
	d.Expect(`+"OK"`, "SELECT", "3")
	d.Expect(`:1`, "BF.EXISTS", "elsewhere", "a")

	// A stopped server's directory will do too, with its log.
	c.Expect(`:1`, "BF.ADD", "logged", "a")
	requireMigration(t, runMigration(t, data, to.URL()), 1, "in use by another winnow")
	from.Kill()
	requireMigration(t, runMigration(t, data, to.URL()), 0, "Copied 1 filter ", "the same: "+all)

	cmd := winnowCommand(t, "migrate", "--from", to.Addr, "--to", to.URL())
	cmd.Dir = filepath.Dir(dir)
	requireMigration(t, startProcess(t, cmd).Wait(), 1, "write ./"+to.Addr+" or redis://"+to.Addr)
	if err := os.Truncate(filepath.Join(dir, "snapshot.winnow"), 500); err != nil {
		t.Fatal(err)
	}
	d.Expect(`+"OK"`, "FLUSHALL")
	requireMigration(t, runMigration(t, dir, to.URL()), 1, "snapshot.winnow")
	requireMigration(t, runMigration(t, dir+"s", to.URL()), 1, "no such file")
	requireMigration(t, runMigration(t, t.TempDir(), to.URL()), 1, "holds no")
	if r := runMigration(t, ":s3/cret@"+to.Addr, to.URL()); r.Code != 1 || strings.Contains(r.Stderr, "cret") {
		t.Errorf("a password may have been taken for a path: %+v", r)
	}
	to.Dial(2).Expect(`:0`, "DBSIZE")
}

func TestMigrateReadsRedisFilesUnderAnyName(t *testing.T) {
	t.Parallel()
	from, to := startRedisNode(t, "--appendonly", "yes", "--appendfsync", "always"), startServer(t)
	from.c.Expect(`:1`, "PFADD", "saved", "a", "b")
	from.c.Expect(`:1`, "RPUSH", "queue", "job")
	from.c.Expect(`+"OK"`, "SAVE")
	from.c.Expect(`:1`, "PFADD", "logged", "a")
	from.c.Expect(`:1`, "PEXPIREAT", "logged", "99999999999123")
	snapshot, log := filepath.Join(from.dir, "dump.rdb"), filepath.Join(from.dir, "appendonlydir")
	content, err := os.ReadFile(snapshot)
	if err != nil {
		t.Fatal(err)
	}
	file := func(name, content string) string {
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	flipped := slices.Clone(content)
	flipped[len(flipped)-1] ^= 1
	for path, phrase := range map[string]string{
		from.dir: "holds both a snapshot and a log",
		filepath.Join(log, "appendonly.aof.1.incr.aof"):   "only a part of Redis's log",
		file("cut.rdb", string(content[:len(content)-9])): "cut short",
		file("flipped.rdb", string(flipped)):              "checksum",
		file("empty.rdb", ""):                             "is empty",
		file("dump.rdb.gz", "\x1f\x8b\x08"):               "gunzip",
		file("notes.txt", "hello"):                        "neither a snapshot nor a log",
	} {
		requireMigration(t, runMigration(t, path, to.URL()), 1, phrase)
	}
	c := to.Dial(2)
	c.Expect(`:0`, "DBSIZE")

	requireMigration(t, runMigration(t, snapshot, to.URL()), 0, "and 1 sketch ", `1 key of type list: "queue"`)
	cmd := winnowCommand(t, "migrate", "--from", to.Addr, "--to", to.URL())
	cmd.Dir = filepath.Dir(file(to.Addr, string(content)))
	requireMigration(t, startProcess(t, cmd).Wait(), 0, "the same: 0 filters and 1 sketch")
	requireMigration(t, runMigration(t, log, to.URL(), "--match", "l*"), 0, "and 1 sketch ")
	c.Expect(`:2`, "PFCOUNT", "saved")
	c.Expect(`:99999999999123`, "PEXPIRETIME", "logged")

	const add = "*3\r\n$6\r\nBF.ADD\r\n$4\r\nseen\r\n$1\r\na\r\n"
	requireMigration(t, runMigration(t, file("appendonly.aof", add+add[:9]), to.URL(), "--quiet"), 0, "Copied 1 filter ", "unfinished command")
	c.Expect(`:1`, "BF.EXISTS", "seen", "a")
	const valkeyAdd = "*4\r\n$9\r\nBF.INSERT\r\n$1\r\nv\r\n$10\r\nTIGHTENING\r\n$3\r\n0.5\r\n"
	requireMigration(t, runMigration(t, file("appendonly.aof", valkeyAdd), to.URL()), 1, `"v": it is a filter of valkey-bloom's`)
}
