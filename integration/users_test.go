package integration

import (
	"context"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

const (
	replyOK    = `+"OK"`
	noKeyRight = `-"NOPERM No permissions to access a key"`
	teamFile   = "\ufeff# The team\r\nuser default off\r\nuser root on >" + secretWord + " ~* &* +@all\r\n\r\nuser ann on >pw ~app:* +@bloom +get +@string\r\n"
)

func writeUsers(t *testing.T, path, text string) string {
	t.Helper()
	if path == "" {
		path = filepath.Join(t.TempDir(), "users.acl")
	}
	putFile(t, path, text)
	return path
}

func (s *instance) dialAs(user, password string) *rawConn {
	c := s.Dial(2)
	c.t.Helper()
	c.Expect(replyOK, "AUTH", user, password)
	return c
}

func TestUsersComeFromAFileAndGoBackToIt(t *testing.T) {
	t.Parallel()
	file := writeUsers(t, "", teamFile)
	s := startServer(t, "--aclfile", file)
	s.Dial(2).Expect(needsPassword, "PING")
	rdb := s.Client(3, func(o *redis.Options) { o.Username, o.Password = "ann", "pw" })
	if err := rdb.BFAdd(context.Background(), "app:seen", "x").Err(); err != nil {
		t.Fatal(err)
	}
	root := s.dialAs("root", secretWord)
	root.Expect(replyOK, "ACL", "SETUSER", "bob", "on", ">pw", "+ping")
	s.hangUp(t) // the file is as it was, so bob stays
	root.Expect(replyOK, "ACL", "SAVE")
	list := root.Do("ACL", "LIST")
	s.Restart()
	root = s.dialAs("root", secretWord)
	root.Expect(list, "ACL", "LIST")

	ann, bob := s.dialAs("ann", "pw"), s.dialAs("bob", "pw")
	writeUsers(t, file, teamFile+"user eve +nosuch")
	if reply := root.Do("ACL", "LOAD") + s.hangUp(t); strings.Count(reply, "line 6: word 3") != 2 {
		t.Errorf("a bad file gave %s", reply)
	}
	root.Expect(list, "ACL", "LIST")
	writeUsers(t, file, strings.Replace(teamFile, "~app:*", "~new:*", 1))
	if logged := s.hangUp(t); !strings.Contains(logged, "changed ann; deleted bob") {
		t.Errorf("SIGHUP logged %s", logged)
	}
	ann.Expect(noKeyRight, "BF.ADD", "app:seen", "y")
	bob.ExpectClosed()
	writeUsers(t, file, teamFile)
	root.Expect(replyOK, "ACL", "LOAD")
	ann.Expect(":1", "BF.ADD", "app:seen", "y")
}

func TestABadUsersFileStopsTheStart(t *testing.T) {
	t.Parallel()
	for file, want := range map[string]string{writeUsers(t, "", "user a (+ping)"): "line 1", filepath.Join(t.TempDir(), "none"): "no such file"} {
		got := runWinnow(t, "serve", "--dir", t.TempDir(), "--port", lastingPort(t), "--aclfile", file)
		if got.Code == 0 || !strings.Contains(got.Stderr, "aclfile") || !strings.Contains(got.Stderr, want) {
			t.Errorf("got %+v, want %s", got, want)
		}
	}
}

func TestRequirePassAndTheDefaultUsersOwnPasswords(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--requirepass", secretWord, "--aclfile", writeUsers(t, "", "user default on nopass ~* +@all"))
	c := s.Dial(2)
	c.Expect(needsPassword, "PING")
	c.Expect(replyOK, "AUTH", secretWord)
	c.Expect(replyOK, "ACL", "SETUSER", "default", ">second")
	c.Expect(replyOK, "AUTH", "second")
	c.Expect(replyOK, "AUTH", secretWord)
	c.Expect(replyOK, "CONFIG", "SET", "requirepass", "third")
	c.Expect(wrongPassword, "AUTH", "second")
	c.Expect(replyOK, "AUTH", "third")
}

func TestDeletingAUserClosesItsConnections(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	root := s.Dial(2)
	root.Expect(replyOK, "ACL", "SETUSER", "ann", "on", "nopass", "+@all")
	killed := s.dialAs("ann", "")
	root.Expect(":1", "CLIENT", "KILL", "USER", "ann")
	killed.ExpectClosed()
	idle, self := s.dialAs("ann", ""), s.dialAs("ann", "")
	if list := root.Do("CLIENT", "LIST"); strings.Count(list, "user=ann ") != 2 {
		t.Errorf("CLIENT LIST is %s", list)
	}
	self.Send("ACL DELUSER ann\r\nPING\r\n")
	self.expectReplies(":1")
	self.ExpectClosed()
	idle.ExpectClosed()
}

var monitorLine = regexp.MustCompile(`^\+"\d+\.\d{6} \[(.*)"$`)

// expectShown reads a monitor's next lines, each like `0] "PING"`: a database, and the command that the client sent.
func (c *rawConn) expectShown(client *rawConn, lines ...string) {
	c.t.Helper()
	for _, line := range lines {
		want := strings.Replace(line, "]", " "+client.LocalAddr().String()+"]", 1)
		got := strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(monitorLine.ReplaceAllString(c.Reply(), "$1"))
		if got != want {
			c.t.Fatalf("the monitor got %s, want %s", got, want)
		}
	}
}

func TestWhoDidWhatIsToldWithoutSecrets(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--slowlog-log-slower-than", "0")
	c, monitor := s.Dial(2), s.Dial(2)
	monitor.Expect(replyOK, "MONITOR")
	c.Expect(replyOK, "ACL", "SETUSER", "ann", "on", ">"+secretWord, "+@all", "~*")
	c.Expect(replyOK, "ACL", "DRYRUN", "ann", "AUTH", secretWord)
	c.Expect(wrongPassword, "AUTH", "ann", secretWord+"!")
	c.Expect(wrongPassword, "AUTH", secretWord, "ann")
	c.Do("HELLO", "2", "AUTH", "ann", secretWord)
	c.Expect(replyOK, "CONFIG", "SET", "requirepass", secretWord)
	c.Send(encodeCommand("BF.ADD", "k", "\xff\n\"") + encodeCommand("BF.ADD", "k", "b") + "SELECT 2\r\nMULTI\r\nFLUSHDB\r\nEXEC\r\n")
	c.expectReplies(":1", ":1", replyOK, replyOK, `+"QUEUED"`, `[ +"OK" ]`)
	const hidden = ` "(redacted)" "(redacted)"`
	monitor.expectShown(c, `0] "AUTH"`+hidden, `0] "AUTH"`+hidden, `0] "HELLO"`+hidden, `0] "BF.ADD" "k" "\xff\n\""`, `0] "BF.ADD" "k" "b"`,
		`2] "SELECT" "2"`, `2] "MULTI"`, `2] "FLUSHDB"`, `2] "EXEC"`)
	monitor.Expect(`-"ERR Replica can't interact with the keyspace"`, "EXISTS", "k")
	monitor.Expect(`+"RESET"`, "RESET")
	shown := c.Do("SLOWLOG", "GET", "-1")
	c.Expect(`+"PONG"`, "PING")
	monitor.Expect(needsPassword, "PING") // and no line before it

	s.Stop()
	client := regexp.QuoteMeta("client=" + c.LocalAddr().String())
	for _, want := range []string{
		`changed the users changes="added ann" ` + client + ".* user=default", "refused a login " + client + " user=ann",
		"refused a login " + client + ` user=\(unknown\)`, "changed settings " + client + ".*requirepass.* user=ann",
		"flushed keys " + client + " command=flushdb db=2 user=ann",
	} {
		if !regexp.MustCompile(want).MatchString(s.Log()) {
			t.Errorf("the log lacks %s:\n%s", want, s.Log())
		}
	}
	if strings.Contains(shown+s.Log(), secretWord) {
		t.Errorf("a password is shown:\n%s\n%s", shown, s.Log())
	}
}
