package integration

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

func expectSetting(c *rawConn, name, value string) {
	c.t.Helper()
	c.Expect("[ "+strconv.Quote(name)+" "+strconv.Quote(value)+" ]", "CONFIG", "GET", name)
}

func TestConfigFlagBeatsVariableBeatsFile(t *testing.T) {
	t.Parallel()
	file := fileHolding(t, "config.yaml", "\ufeffmaxmemory: 1gb\r\ntimeout: 1h\r\nmaxclients: 50\r\nrequirepass: 012345\r\n")
	c := launch{
		WorkDir: filepath.Dir(file),
		Env:     []string{"WINNOW_MAXMEMORY=2gb", "WINNOW_TIMEOUT=2h"},
		Flags:   []string{"--maxmemory", "3gb"},
	}.start(t).Dial(2)
	c.Expect(`+"OK"`, "AUTH", "012345")
	expectSetting(c, "maxmemory", "3221225472")
	expectSetting(c, "timeout", "7200")
	expectSetting(c, "maxclients", "50")
	expectSetting(c, "snapshot-interval", "300")
	if all := c.Do("CONFIG", "GET", "*"); strings.Contains(all, `"012345"`) {
		t.Errorf("the password is in %s", all)
	}
}

func TestConfigShippedFileChangesNothing(t *testing.T) {
	t.Parallel()
	shipped, err := filepath.Abs("../config.yaml")
	if err != nil {
		t.Fatal(err)
	}
	s := startServer(t)
	defaults := s.Dial(2).Do("CONFIG", "GET", "*")
	s.Restart("--config", shipped)
	s.Dial(2).Expect(defaults, "CONFIG", "GET", "*")
}

func TestConfigReachesFilters(t *testing.T) {
	t.Parallel()
	file := fileHolding(t, "settings.yaml", "bf-initial-size: 5k\ntemplates:\n  - {prefix: 'day:', capacity: 20k, expire: 24h}\n")
	c := launch{Env: []string{"WINNOW_CONFIG=" + file}}.start(t).Dial(2)
	capacityOf := func(key, want string) {
		t.Helper()
		c.Expect(":1", "BF.ADD", key, "x")
		c.Expect("[ :"+want+" ]", "BF.INFO", key, "CAPACITY")
	}
	capacityOf("plain", "5000")
	capacityOf("day:1", "20000")
	c.Expect(":86000..86400", "TTL", "day:1")
	c.Expect(`+"OK"`, "CONFIG", "SET", "bf-initial-size", "700")
	c.Expect(`-"ERR CONFIG SET failed"*`, "CONFIG", "SET", "bf-initial-size", "900", "dir", "elsewhere")
	capacityOf("later", "700")
}

func TestConfigMistakesStopTheStart(t *testing.T) {
	t.Parallel()
	running := startServer(t)
	for cause, flags := range map[string][]string{
		`--maxmemory is "lots"`:     {"--maxmemory", "lots"},
		`--bf-error-rate is "NaN"`:  {"--bf-error-rate", "NaN"},
		"did you mean requirepass?": {"--config", fileHolding(t, "c.yaml", "requirepas: x\n")},
		"requirepass has no value":  {"--config", fileHolding(t, "c.yaml", "requirepass: #abc\n")},
		"none.yaml: no such file":   {"--config", "none.yaml"},
		"are both set":              {"--requirepass", "a", "--requirepass-file", "b"},
		"address already in use":    {"--port", running.Port},
		"is in use by another":      {"--dir", running.Dir},
		"takes flags only":          {"--requirepass", "two", "words"},
	} {
		runWinnow(t, append([]string{"--port", freePort(t)}, flags...)...).failsWith(t, cause)
	}
}

// With no command, as a container runs it, among the variables that Kubernetes sets.
func TestConfigBareWinnowServesUntilInterrupted(t *testing.T) {
	t.Parallel()
	port := freePort(t)
	cmd := winnowCommand(t, "--config", fileHolding(t, "c.yaml", "port: "+port))
	cmd.Env = append(cmd.Env, "WINNOW_PORT=tcp://127.0.0.1:1", "WINNOW_SERVICE_HOST=127.0.0.1", "WINNOW_LOGFORMAT=json", "WINNOW_APPENDONLY=no")
	p := startProcess(t, cmd)
	eventually(t, "winnow to start", func() bool { return !p.Running() || strings.Contains(p.Log(), "ready") })
	p.Signal(syscall.SIGHUP)
	dialRaw(t, "tcp", "127.0.0.1:"+port).Expect(":1", "BF.ADD", "k", "x")
	p.Signal(os.Interrupt)
	p.Wait().succeeds(t, "")
	for line := range strings.Lines(p.Log()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("logged %q", line)
		}
	}
	launch{Dir: filepath.Join(cmd.Dir, "data")}.start(t).Dial(2).Expect(":1", "BF.EXISTS", "k", "x")
}
