package integration

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"winnow/internal/value"
)

var writeMemberFixture = flag.String("write-member-fixture", "", "have TestGroupIsFoundedOnALoneServersData keep a member's directory at this new `path`")

// memberFixturePorts are where the members of the fixture's group were, on 127.0.0.1. They are below those of lastingPort.
var memberFixturePorts = []string{"9741", "9742", "9743"}

// laterLayouts are the filters that format 1 was released without. Each script makes the key @, with item-0 to item-19 in it.
var laterLayouts = []struct {
	name   string
	typeID byte
	script string
}{
	{"bf-prefix-overflow", value.OverflowingBloomID, "BF.INSERT @ CAPACITY 8 ERROR 0.001 ITEMS " + twentyItems + " 1..200"},
	{"cf-counter-overflow", value.CountingBloomOverflowID, "CF.INSERT @ CAPACITY 200 KIND BLOOM ITEMS " + twentyItems + strings.Repeat(" item-0", 40)},
	{"cf-listed", value.ListedCuckooID, "CF.INSERT @ ITEMS " + twentyItems + " item-0 gone\nCF.DEL @ gone"},
	{"bf-tick-window", value.TickWindowID, "BF.INSERT @ CAPACITY 8 WINDOW 3153600000 ITEMS " + twentyItems},
	{"bf-unreserved-small", value.UnreservedID, "BF.MADD @ " + twentyItems},
	{"bf-unreserved-large", value.UnreservedID, "BF.MADD @ " + twentyItems + " 1..3000"},
}

var twentyItems = strings.TrimSpace(fmt.Sprintln(dumpItems("item-", 0, 20)...))

func layoutKey(t *testing.T, s *instance, prefix, name string) dumpKey {
	return dumpKey{t, s.Client(3), strings.ToUpper(name[:2]), prefix + name}
}

func (k dumpKey) requireLayout(typeID byte) {
	k.t.Helper()
	if got := k.dump()[0].Data[dumpContentStart]; got != typeID {
		k.t.Errorf("%s has the type %d, and not %d", k.name, got, typeID)
	}
	if len(k.found("item-", 20)) != 20 {
		k.t.Errorf("%s lost items", k.name)
	}
}

func makeEveryLayout(c *rawConn, prefix string) {
	runFormatScript(c, formatScript, prefix)
	for _, layout := range laterLayouts {
		runFormatScript(c, layout.script, prefix+layout.name)
	}
}

func checkEveryLayout(t *testing.T, s *instance, prefix string) {
	c := s.Dial(2)
	runFormatScript(c, formatAnswers, prefix)
	runFormatScript(c, "CF.COUNT @cf-counter-overflow item-0 => :41\nCF.COUNT @cf-listed item-0 => :2\nCF.COUNT @cf-listed gone => :0", prefix)
	for _, layout := range laterLayouts {
		layoutKey(t, s, prefix, layout.name).requireLayout(layout.typeID)
	}
}

// checkMembersSnapshot also checks the keys of format 1, which hold the layouts that nothing makes any more.
func checkMembersSnapshot(t *testing.T, s *instance) {
	c := s.Dial(2)
	runFormatScript(c, formatAnswers, "saved:")
	runFormatScript(c, formatAnswers, "logged:")
	runFormatScript(c, formatAcrossSave, "")
	checkEveryLayout(t, s, "member-saved:")
}

// With -write-member-fixture this makes a fixture. That of a released format is never made again.
func TestGroupIsFoundedOnALoneServersData(t *testing.T) {
	t.Parallel()
	g := planGroup(t, 3)
	for i, m := range g.Members {
		if *writeMemberFixture != "" {
			m.Port = memberFixturePorts[i]
			m.Addr = "127.0.0.1:" + m.Port
			m.Announce = m.Addr
		}
	}
	founder, kept := g.Members[1], g.Members[2]
	founder.Dir = dataDirWith(t, dataFiles(t, "testdata/format-1"))
	g.Start()
	c := g.Settle().Dial(2)
	makeEveryLayout(c, "member-saved:")
	g.AwaitLevel()
	kept.Dial(2).Expect(`+"OK"`, "SAVE")
	makeEveryLayout(c, "member-logged:")
	c.runAll("MULTI", "SELECT 3", "BF.ADD flushed a", "FLUSHDB", "SELECT 0", "EXEC")

	// This puts changes of members and another term in the log. Whoever leads takes a new snapshot for the newcomer.
	g.Members[0].lead()
	founder.Wipe()
	founder.Start()
	g.AwaitLevel()
	kept.Dial(2).Send("SHUTDOWN NOSAVE\r\n")
	kept.Wait()
	s := g.Settle().instance
	checkMembersSnapshot(t, s)
	checkEveryLayout(t, s, "member-logged:")
	if *writeMemberFixture != "" && !t.Failed() {
		if err := os.CopyFS(*writeMemberFixture, os.DirFS(kept.Dir)); err != nil {
			t.Fatal(err)
		}
	}
}

// holdFixturePorts takes the addresses that the fixture's member will dial, and hangs up on it.
func holdFixturePorts(t *testing.T) {
	for _, port := range memberFixturePorts {
		var listener net.Listener
		eventually(t, "port "+port+" to be free", func() bool {
			listener, _ = net.Listen("tcp", "127.0.0.1:"+port) // another run of this test may have it
			return listener != nil
		})
		t.Cleanup(func() { _ = listener.Close() })
		go func() {
			for nc, err := listener.Accept(); err == nil; nc, err = listener.Accept() {
				_ = nc.Close()
			}
		}()
	}
}

func TestFormat2StillLoads(t *testing.T) {
	t.Parallel()
	files := dataFiles(t, "testdata/format-2")
	t.Run("as a backup", func(t *testing.T) {
		dir := dataDirWith(t, map[string]string{snapshotFile: files[snapshotFile]})
		expectCheck(t, 0, []string{dir}, "OK: ")
		checkMembersSnapshot(t, launch{Dir: dir}.start(t))
	})
	t.Run("as a member", func(t *testing.T) {
		holdFixturePorts(t)
		m := planGroup(t, 1).Members[0]
		m.Dir = dataDirWith(t, files)
		expectCheck(t, 0, []string{m.Dir}, "OK: ", "127.0.0.1:"+memberFixturePorts[0])
		m.Start()
		expectExit(t, 0, []string{"group", "recover", "--yes", "--url", m.URL()}, "founded the group anew")
		checkMembersSnapshot(t, m.instance)
		checkEveryLayout(t, m.instance, "member-logged:")
		runFormatScript(m.Dial(2), "SELECT 3 => +\"OK\"\nDBSIZE => :0", "")
	})
}

// Dumps that earlier releases wrote must load for ever, so these files are never rewritten.
func TestVersion1DumpsOfLaterLayoutsLoad(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for _, layout := range laterLayouts {
		path := "testdata/dumps/v1/" + layout.name + ".json"
		if _, err := os.Stat(path); err != nil && *updateDumps {
			runFormatScript(s.Dial(2), layout.script, layout.name)
			layoutKey(t, s, "", layout.name).record(path)
		}
		k, file := readDumpFile(t, s.Client(3), "v1/"+layout.name)
		k.load(file.Chunks...).requireAnswers(file)
		k.requireLayout(layout.typeID)
	}
}

func (k dumpKey) record(path string) {
	file := k.observe(map[string]int{"CF": 20}[k.family])
	file.Chunks = append(k.dump(), dumpChunk{})
	text, err := json.Marshal(file)
	if err = errors.Join(err, os.WriteFile(path, append(text, '\n'), 0o644)); err != nil {
		k.t.Fatal(err)
	}
}
