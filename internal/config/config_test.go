package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/rs/zerolog"
)

type texts = map[string]string

func mustParse(t testing.TB, settings texts) *Config {
	t.Helper()
	c, err := Parse(settings)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func shown(c *Config, name string) string {
	all := c.All()
	return all[slices.IndexFunc(all, func(p Pair) bool { return p.Name == name })].Value
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got error %v, want one line with %q", err, part)
	}
}

func tempFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestNoSettingsGiveTheDefaults(t *testing.T) {
	want := &Config{
		Bind: []string{"127.0.0.1"}, Port: 6379, Dir: "./data", ProtectedMode: true,
		MaxMemory: AutoMemory(), MaxMemoryClients: autoClientsMemory(machineMemory()), MaxClients: 10000, ScriptTimeLimit: 5 * time.Second,
		SnapshotInterval: 5 * time.Minute, AppendOnly: true, AppendFsync: FsyncEverysec, LogFoldSize: 64 << 20,
		DBFilename: "dump.rdb", AppendFilename: "appendonly.aof", AppendDirname: "appendonlydir",
		LogLevel: zerolog.InfoLevel, levelName: "notice", LogFormat: "text",
		SlowlogThreshold: 10 * time.Millisecond, SlowlogMaxLen: 128,
		BFErrorRate: 0.01, BFInitialSize: 100, BFExpansion: 2,
		CFErrorRate: 0.01, CFInitialSize: 1024, CFBucketSize: 2, CFMaxIterations: 20, CFExpansion: 1, CFMaxExpansions: 32,
		AutoCreate: true, Group: Group{Name: "winnow", Lease: true}, Primary: Primary{Timeout: time.Minute},
	}
	if got := mustParse(t, nil); !reflect.DeepEqual(got, want) || got.MaxMemory <= 0 {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestValuesAreShownInRedisNotation(t *testing.T) {
	for _, c := range [][3]string{
		{"maxmemory", "512mb", "536870912"}, {"maxmemory", "1g", "1000000000"}, {"maxmemory", "1GiB", "1073741824"},
		{"maxmemory", "0", "0"}, {"maxmemory-clients", "10%", "10%"},
		{"timeout", "90", "90"}, {"timeout", "2M", "120"}, {"snapshot-interval", "250ms", "0.25"}, {"timeout", "7d", "604800"},
		{"appendonly", "No", "no"}, {"appendonly", "true", "yes"}, {"appendfsync", "ALWAYS", "always"},
		{"loglevel", "info", "notice"}, {"loglevel", "verbose", "verbose"}, {"loglevel", "warn", "warning"},
		{"bind", "127.0.0.1, ::1 127.0.0.1", "127.0.0.1 ::1"}, {"bind", "* ::*", "0.0.0.0 ::"}, {"port", " 010 ", "10"},
		{"slowlog-log-slower-than", "-1", "-1"}, {"slowlog-log-slower-than", "9223372036854775807", "9223372036854775"},
		{"bf-error-rate", "0.1%", "0.001"}, {"bf-initial-size", "1M", "1000000"}, {"bf-expansion-factor", "0", "0"},
	} {
		if got := shown(mustParse(t, texts{c[0]: c[1]}), c[0]); got != c[2] {
			t.Errorf("%s %q is shown as %q, want %q", c[0], c[1], got, c[2])
		}
	}
	if got := shown(mustParse(t, nil), "save") + "|" + shown(mustParse(t, texts{"snapshot-interval": "0"}), "save"); got != "300 1|" {
		t.Errorf("save is shown as %q", got)
	}
}

func TestAbsurdNumbersAreRefused(t *testing.T) {
	takesAnyText := []string{"bind", "unixsocket", "dir", "requirepass", "aclfile", "group-name", "dbfilename", "appendfilename", "appenddirname",
		"masteruser", "masterauth"}
	for _, s := range allSettings {
		for _, text := range []string{"NaN", "inf", "-inf", "1e-320", "9223372036854775808", "-2", "1e400"} {
			if _, err := Parse(texts{s.name: text}); err == nil && !slices.Contains(takesAnyText, s.name) {
				t.Errorf("%s took %s", s.name, text)
			}
		}
	}
}

func TestBadSettingsAreRefusedWithTheirCause(t *testing.T) {
	for part, settings := range map[string]texts{
		`unknown setting "requirepas": did you mean requirepass?`: {"requirepas": "x"},
		`unknown setting "colour"`:                                {"colour": "red"},
		`port is "70000": argument must be between 0 and 65535`:   {"port": "70000"},
		`loglevel is ""`:              {"loglevel": ""},
		"must name a directory":       {"dir": ""},
		"without ports":               {"bind": "127.0.0.1:6379"},
		"must be host:port":           {"metrics-addr": "9121"},
		"needs both tls-cert-file":    {"tls-port": "6380", "tls-key-file": "k"},
		"nothing would be encrypted":  {"tls-cert-file": "c", "tls-key-file": "k"},
		"port and tls-port are both":  {"tls-port": "6379", "tls-cert-file": "c", "tls-key-file": "k"},
		"twice cf-bucket-size":        {"cf-initial-size": "4", "cf-bucket-size": "3"},
		"are both set":                {"requirepass": "a", "requirepass-file": "b"},
		"requirepass-file: open none": {"requirepass-file": "none"},
		"is empty":                    {"requirepass-file": tempFile(t, " \r\n")},
		"more than one line":          {"requirepass-file": tempFile(t, "a\nb\n")},
	} {
		_, err := Parse(settings)
		wantError(t, err, part)
	}
}

func TestPasswordFileIsReadAsSavedAndNeverShown(t *testing.T) {
	for _, text := range []string{"p w", "p w\n", "\xef\xbb\xbfp w\r\n\r\n", "\xff\xfep\x00 \x00w\x00\r\x00\n\x00"} {
		c := mustParse(t, texts{"requirepass-file": tempFile(t, text)})
		if c.Password != "p w" || slices.ContainsFunc(c.All(), func(p Pair) bool { return p.Value == "p w" }) {
			t.Errorf("%q gave the password %q and shows %v", text, c.Password, c.All())
		}
	}
}

func TestWithChangesAllSettingsOrNone(t *testing.T) {
	before := mustParse(t, texts{"maxmemory": "1000", "maxmemory-clients": "10%"})
	after, err := before.With(Pair{"MaxMemory", "5000"}, Pair{"requirepass", " x "}, Pair{"appendfsync", "no"})
	if err != nil || after.MaxMemory != 5000 || after.MaxMemoryClients != 500 || after.Password != " x " || after.AppendFsync != FsyncNo {
		t.Fatalf("got %+v, %v", after, err)
	}
	if _, err := before.With(Pair{"maxmemory", "1"}, Pair{"timeout", "x"}); err == nil || before.MaxMemory != 1000 || before.MaxMemoryClients != 100 {
		t.Errorf("got %v, and the first Config is now %+v", err, before)
	}
}

// The texts are those of Redis 8.8 with RedisBloom 8.8.
func TestWithRefusesInRedisWords(t *testing.T) {
	c := mustParse(t, nil)
	refusals := map[Pair]string{
		{"bf-error-rate", "1"}:            "Value for `bf-error-rate` must be in the range (0.000000, 1.000000)",
		{"bf-error-rate", "x"}:            "Invalid value for `bf-error-rate`",
		{"bf-initial-size", "0"}:          "Value for `bf-initial-size` must be in the range [1, 1073741824]",
		{"bf-expansion-factor", "-1"}:     "Value for `bf-expansion-factor` must be in the range [0, 32768]",
		{"cf-max-expansions", "0"}:        "Value for `cf-max-expansions` must be in the range [1, 65536]",
		{"maxmemory", "-1"}:               "argument must be a memory value",
		{"maxmemory-clients", "x"}:        "argument must be a memory or percent value",
		{"maxclients", "0"}:               "argument must be between 1 and 4294967295 inclusive",
		{"timeout", "-1"}:                 "argument must be between 0 and 2147483647 inclusive",
		{"timeout", "x"}:                  "argument couldn't be parsed into an integer",
		{"appendonly", "x"}:               "argument must be 'yes' or 'no'",
		{"appendfsync", "x"}:              "argument(s) must be one of the following: everysec, always, no",
		{"loglevel", "x"}:                 "argument(s) must be one of the following: debug, verbose, notice, warning, nothing",
		{"slowlog-log-slower-than", "-2"}: "argument must be between -1 and 9223372036854775807 inclusive",
		{"dir", "/tmp"}:                   "can't set protected config",
		{"save", "1"}:                     "Invalid save parameters",
	}
	for _, name := range strings.Fields("databases bind port unixsocket tls-port tls-cert-file tls-key-file " +
		"tls-ca-cert-file requirepass-file logformat metrics-addr templates") {
		refusals[Pair{name, "1"}] = "can't set immutable config"
	}
	for pair, cause := range refusals {
		want := "CONFIG SET failed (possibly related to argument '" + pair.Name + "') - " + cause
		if _, err := c.With(pair); err == nil || err.Error() != want {
			t.Errorf("%v gave %v, want %s", pair, err, want)
		}
	}
	_, err := c.With(Pair{"FOO", "1"})
	wantError(t, err, "Unknown option or number of arguments for CONFIG SET - 'FOO'")
	_, err = c.With(Pair{"maxmemory", "1"}, Pair{"maxmemory", "2"})
	wantError(t, err, "'maxmemory') - duplicate parameter")
}

func TestLeastKnownMemoryLimitWins(t *testing.T) {
	none := func() (uint64, error) { return 0, errors.New("no cgroups") }
	got := []int64{leastLimit(none, memlimit.Limit(8)), leastLimit(memlimit.Limit(2), memlimit.Limit(8)), leastLimit(memlimit.Limit(9), memlimit.Limit(8)), leastLimit(none)}
	if !slices.Equal(got, []int64{8, 2, 8, 0}) {
		t.Errorf("got %v", got)
	}
}

func TestLongestPrefixChoosesTheTemplate(t *testing.T) {
	c := mustParse(t, texts{"templates": `
- {prefix: "", capacity: 500}
- {prefix: "seen:", Error: 0.1%, window: 90s}
- {prefix: "seen:eu:", capacity: 10M, expire: 7d}
- {prefix: 007}`})
	for key, want := range map[string]Template{
		"seen":      {Capacity: 500},
		"seen:":     {Prefix: "seen:", Error: 0.001, Window: 90 * time.Second},
		"seen:eu:1": {Prefix: "seen:eu:", Capacity: 1e7, Expire: 7 * 24 * time.Hour},
		"0071":      {Prefix: "007"},
	} {
		if got := c.Template([]byte(key)); *got != want {
			t.Errorf("%s takes %v, want %v", key, got, want)
		}
	}
	key := bytes.Repeat([]byte("k"), 100)
	if mustParse(t, nil).Template(key) != nil || testing.AllocsPerRun(10, func() { c.Template(key) }) != 0 {
		t.Error("a lookup found a template where there is none, or allocated")
	}
}

func TestBadTemplatesAreRefusedWithTheirCause(t *testing.T) {
	for text, part := range map[string]string{
		"prefix: a":                        "must be a list",
		"[a]":                              "entry 1: must have a prefix",
		"[{capacity: 1}]":                  "has no prefix",
		"[{prefix: a}, {prefix: a}]":       `entry 2: prefix "a" is given twice`,
		"[{prefix: a, prefix: b}]":         "prefix is given twice",
		"[{prefix: a, ttl: 1h}]":           "takes only prefix",
		"[{prefix: a, window: 0}]":         "must be a duration",
		"[{prefix: a, expire: 1e400}]":     "must be a duration",
		"[{prefix: a, capacity: 0}]":       "at least 1",
		"[{prefix: a, error: 2}]":          "below 1",
		"- prefix: a\n  capacity: # later": "has no value",
	} {
		_, err := Parse(texts{"templates": text})
		wantError(t, err, part)
	}
}

func TestLoggerKeepsUsersTextOnOneLine(t *testing.T) {
	const forged = "k\n2030-01-01T00:00:00Z ERR forged\x1b[2J\r"
	for _, format := range formatNames {
		var out bytes.Buffer
		log := mustParse(t, texts{"logformat": format, "loglevel": "nothing"}).Logger(&out)
		log.Debug().Str(forged, forged).Err(errors.New(forged)).Msg(forged)
		line, whole := strings.CutSuffix(out.String(), "\n")
		if !whole || strings.ContainsAny(line, "\r\n\x1b") || !strings.Contains(line, "forged") || json.Valid(out.Bytes()) != (format == "json") {
			t.Errorf("%s gave %q", format, out.String())
		}
	}
}

// What CONFIG GET shows must be fit to give back.
func FuzzSetting(f *testing.F) {
	for i, s := range allSettings {
		f.Add(uint8(i), s.fallback)
		f.Add(uint8(i), `[{prefix: "a\tb", error: 1%, window: 1.5s}]`)
	}
	f.Fuzz(func(t *testing.T, i uint8, text string) {
		s := allSettings[int(i)%len(allSettings)]
		var first, second Config
		if s.parse(&first, text) != nil {
			return
		}
		if err := s.parse(&second, s.show(&first)); err != nil || s.name != "dir" && s.show(&second) != s.show(&first) {
			t.Errorf("%s %q is shown as %q, then as %q, %v", s.name, text, s.show(&first), s.show(&second), err)
		}
	})
}

func TestClientsGetLessMemoryOnASmallMachine(t *testing.T) {
	for machine, want := range map[int64]int64{0: 1 << 30, 512 << 20: 64 << 20, 64 << 30: 1 << 30} {
		if got := autoClientsMemory(machine); got != want {
			t.Errorf("with %d bytes, clients get %d", machine, got)
		}
	}
}

func TestSetUpScriptsForRedisRun(t *testing.T) {
	before := mustParse(t, nil)
	after, err := before.With(Pair{"save", ""}, Pair{"maxmemory-policy", "NoEviction"}, Pair{"notify-keyspace-events", ""})
	if err != nil || after.SnapshotInterval != 0 {
		t.Errorf("%+v, %v", after, err)
	}
	if _, err := before.With(Pair{"maxmemory-policy", "allkeys-lru"}); err == nil {
		t.Error("eviction was accepted")
	}
}
