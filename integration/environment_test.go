package integration

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestPasswordInRedisArgsGuardsTheServer(t *testing.T) {
	t.Parallel()
	const variable = `REDIS_ARGS=--save 60 1 --requirepass "open sesame" --appendonly yes`
	s := launch{Env: []string{variable, "REDIS_PASSWORD=other"}}.start(t)
	c := s.Dial(2)
	c.Expect(`-"NOAUTH"*`, "BF.ADD", "k", "x")
	c.Expect(`+"OK"`, "AUTH", "open sesame")
	log := s.Log()
	if strings.Contains(log, "WRN") || strings.Contains(log, "sesame") || strings.Contains(log, "REDIS_PASSWORD") {
		t.Errorf("the log is:\n%s", log)
	}
	ping := winnowCommand(t, "ping")
	ping.Env = append(ping.Env, variable, "WINNOW_PORT="+s.Port)
	runCommand(t, ping).succeeds(t, "PONG\n")
}

func TestPasswordVariablesThatAreNotReadDrawAWarning(t *testing.T) {
	t.Parallel()
	s := launch{Env: []string{"REDIS_PASSWORD=sesame", "WINNOW_PASSWORD=sesame", "REDIS_PASSWORD_FILE=/sesame"}}.start(t)
	s.Stop()
	for _, want := range []string{
		"WRN REDIS_PASSWORD is not read, so the server has no password: set WINNOW_REQUIREPASS,",
		"WRN WINNOW_PASSWORD is not read, so the server has no password: set WINNOW_REQUIREPASS,",
		"WRN REDIS_PASSWORD_FILE is not read, so the server has no password: set WINNOW_REQUIREPASS_FILE,",
	} {
		if !strings.Contains(s.Log(), want) || strings.Contains(s.Log(), "sesame") {
			t.Errorf("want %q and no password in the log:\n%s", want, s.Log())
		}
	}
}

func TestDurationsInTheLogHaveAUnit(t *testing.T) {
	t.Parallel()
	for format, took := range map[string]string{"text": `took=(\S+)`, "json": `"took":"?([^",}]+)`} {
		s := launch{Flags: []string{"--logformat", format}, Env: []string{"REDIS_ARGS=--save 60 1"}}.start(t)
		s.Dial(2).Expect(`+"OK"`, "SAVE")
		s.Stop()
		found := regexp.MustCompile(took).FindAllStringSubmatch(s.Log(), -1)
		if len(found) < 2 {
			t.Errorf("the start and the snapshot should each tell their time:\n%s", s.Log())
		}
		for _, match := range found {
			if _, err := time.ParseDuration(match[1]); err != nil || !strings.HasSuffix(match[1], "s") {
				t.Errorf("%s has no unit", match[0])
			}
		}
		for line := range strings.Lines(s.Log()) {
			if json.Valid([]byte(line)) != (format == "json") {
				t.Errorf("%q is not in the format %s", line, format)
			}
		}
	}
}

func TestUnixSocketIsNeverMoreOpenThanAsked(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]fs.FileMode{"600": 0o600, "0777": 0o777} {
		dir, err := os.MkdirTemp("", "sock") // A socket's path must be short.
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		path := filepath.Join(dir, "s")
		p := startProcess(t, winnowCommand(t, "--port", "0", "--unixsocket", path, "--unixsocketperm", text))
		var mode, everSeen fs.FileMode
		eventually(t, "winnow to start", func() bool {
			ready := strings.Contains(p.Log(), "ready")
			if info, err := os.Stat(path); err == nil {
				mode = info.Mode().Perm()
				everSeen |= mode
			}
			return ready || !p.Running()
		})
		if mode != want || everSeen != want {
			t.Errorf("unixsocketperm %s gave the mode %o, and showed the bits %o", text, mode, everSeen)
		}
		expectSetting(dialRaw(t, "unix", path), "unixsocketperm", strings.TrimPrefix(text, "0"))
		p.Stop()
		if _, err := os.Lstat(path); err == nil {
			t.Error("the socket is still there after the stop")
		}
	}
	runWinnow(t, "--unixsocketperm", "888").failsWith(t, "octal")
	runWinnow(t, "--port", "0", "--unixsocket", "@abstract", "--unixsocketperm", "600").failsWith(t, "has no permissions")
}
