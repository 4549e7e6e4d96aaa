package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestMigrateRestoresABackup(t *testing.T) {
	t.Parallel()
	data, dir := t.TempDir(), filepath.Join(t.TempDir(), "monday")
	from, to := launch{Dir: data}.start(t), startServer(t)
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

	cmd := winnowCommand(t, "migrate", "--from", "monday", "--to", to.URL())
	cmd.Dir = filepath.Dir(dir)
	requireMigration(t, startProcess(t, cmd).Wait(), 1, "write ./monday or redis://monday")
	if err := os.Truncate(filepath.Join(dir, "snapshot.winnow"), 500); err != nil {
		t.Fatal(err)
	}
	d.Expect(`+"OK"`, "FLUSHALL")
	requireMigration(t, runMigration(t, dir, to.URL()), 1, "snapshot.winnow")
	requireMigration(t, runMigration(t, dir+"s", to.URL()), 1, "no such file")
	requireMigration(t, runMigration(t, t.TempDir(), to.URL()), 1, "holds no")
	if r := runMigration(t, ":s3/cret@host", to.URL()); r.Code != 1 || strings.Contains(r.Stderr, "cret") {
		t.Errorf("a password may have been taken for a path: %+v", r)
	}
	to.Dial(2).Expect(`:0`, "DBSIZE")
}
