package config

import (
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

// gather runs Gather in a directory that holds file as config.yaml, with only those variables set.
func gather(t *testing.T, file string, variables texts, args ...string) (texts, error) {
	t.Helper()
	settings, _, err := startLine(t, file, variables, args...).Gather()
	return settings, err
}

// startLine prepares the same. args may be winnow's or Redis's.
func startLine(t *testing.T, file string, variables texts, args ...string) *StartLine {
	t.Helper()
	t.Chdir(t.TempDir())
	if err := os.WriteFile(defaultFile, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, variablePrefix) || strings.HasPrefix(name, "REDIS") {
			t.Setenv(name, "")
			_ = os.Unsetenv(name) // Setenv has arranged to put it back.
		}
	}
	for name, text := range variables {
		t.Setenv(name, text)
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	AddFlags(flags)
	if redis := AsRedisCommand(args); redis != nil {
		return &StartLine{Flags: flags, Redis: *redis}
	}
	if err := flags.Parse(args); err != nil {
		t.Fatal(err)
	}
	return &StartLine{Flags: flags}
}

func TestShippedFileListsEverySetting(t *testing.T) {
	text, err := os.ReadFile("../../config.yaml")
	if err != nil {
		t.Fatal(err)
	}
	found, err := parseFile(text)
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Split(string(text), "\n")
	for _, s := range allSettings {
		e, ok := found[s.name]
		if !ok || strings.TrimSpace(e.text) != s.fallback {
			t.Errorf("config.yaml gives %s as %q, want %q", s.name, e.text, s.fallback)
			continue
		}
		comment := ""
		for i := e.line - 2; strings.HasPrefix(lines[i], "#"); i-- {
			comment += lines[i]
		}
		if comment == "" || strings.Contains(comment, "[restart]") == s.live {
			t.Errorf("%s needs a comment, marked [restart] unless it is live: it has %q", s.name, comment)
		}
	}
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	got, err := gather(t, "port: 1\ntimeout: 1\nmaxclients: 1\nrequirepass: a\nunixsocket: s\n",
		texts{"WINNOW_PORT": "2", "WINNOW_TIMEOUT": "2", "WINNOW_REQUIREPASS": "", "WINNOW_BF_INITIAL_SIZE": "2"},
		"--port", "3", "--unixsocket", "")
	want := texts{"port": "3", "timeout": "2", "maxclients": "1", "requirepass": "a", "unixsocket": "", "bf-initial-size": "2", "dir": "./data"}
	for name, text := range want {
		if err != nil || got[name] != text {
			t.Errorf("%s is %q, %v; want %q", name, got[name], err, text)
		}
	}
}

func TestAppendOnlyCountsAsGivenUnlessItIsTheShippedDefault(t *testing.T) {
	for _, c := range []struct {
		file      string
		variables texts
		args      []string
		want      bool
	}{
		{},
		{file: "appendonly: yes"},
		{file: "appendonly: no", want: true},
		{variables: texts{"WINNOW_APPENDONLY": "yes"}, want: true},
		{args: []string{"--appendonly", "yes"}, want: true},
	} {
		settings, err := gather(t, c.file, c.variables, c.args...)
		if err != nil || mustParse(t, settings).AppendOnlyGiven != c.want {
			t.Errorf("%+v gave %v, %v", c, settings, err)
		}
	}
}

func TestConfigFlagBeatsConfigVariable(t *testing.T) {
	second, third := tempFile(t, "port: 2"), tempFile(t, "port: 3")
	byVariable, _ := gather(t, "port: 1", texts{"WINNOW_CONFIG": second})
	byFlag, _ := gather(t, "port: 1", texts{"WINNOW_CONFIG": second}, "--config", third)
	if byVariable["port"] != "2" || byFlag["port"] != "3" {
		t.Errorf("got the ports %q and %q", byVariable["port"], byFlag["port"])
	}
	_, err := gather(t, "", nil, "--config", "none.yaml")
	wantError(t, err, "none.yaml: no such file")
}

func TestPasswordsKeepTheirText(t *testing.T) {
	for typed, want := range map[string]string{
		"012345": "012345", "1e3": "1e3", "no": "no", `"#abc"`: "#abc", "a#b": "a#b", "2024-01-01": "2024-01-01",
		"0x1F": "0x1F", `" a "`: " a ", `""`: "", "|\n  abc\n": "abc",
	} {
		if got, err := gather(t, "requirepass: "+typed, nil); err != nil || got["requirepass"] != want {
			t.Errorf("%s was read as %q, %v", typed, got["requirepass"], err)
		}
	}
	for _, typed := range []string{"#secret", "", "~", "null", "!secret", "!secret x", "&secret x", "*secret", "[secret]", "{secret}"} {
		if _, err := gather(t, "requirepass: "+typed, nil); err == nil || strings.Contains(err.Error(), "secret") || !strings.Contains(err.Error(), "quotes") {
			t.Errorf("%s gave %v, want advice that does not repeat it", typed, err)
		}
	}
}

func TestUntidyFilesReadLikeCleanOnes(t *testing.T) {
	want, _ := gather(t, "snapshot-interval: 1m\nbind: a b\n", nil)
	for _, file := range []string{
		"\xef\xbb\xbfsnapshot-interval: 1m\r\n\r\nbind: a b\r\n",
		"---\nSnapshot_Interval: '1m' # why\nbind: [a, b]\ntemplates:\n# - prefix: a\n---\n",
		"\xff\xfe" + strings.Join(strings.Split("snapshot-interval: 1m\r\nbind: a b", ""), "\x00") + "\x00",
		`{"snapshot-interval": "1m", "bind": ["a", "b"]}`,
	} {
		if got, err := gather(t, file, nil); err != nil || !maps.Equal(got, want) || got["bind"] != "a b" {
			t.Errorf("%q gave %v, %v", file, got, err)
		}
	}
}

func TestErrorsNameTheirSource(t *testing.T) {
	for file, part := range map[string]string{
		"\nmaxmemory: lots":             `config.yaml: line 2: maxmemory is "lots"`,
		"maxmemroy: 1":                  `line 1: unknown setting "maxmemroy": did you mean maxmemory?`,
		"port: 1\nPORT: 2":              "line 2: port is already set on line 1",
		"port: 1\n---\nport: 2":         "a second YAML document",
		"port 6379":                     "name: value",
		"dir: a\nport=6379\ntimeout: 1": "line 2 is not name: value",
		"templates:\n\t- prefix: a":     "line 2 is indented with a tab",
		"dir: a\nport:\u00a01\nbind: b": "line 2 has a no-break space",
		"templates:\n  - error: 1%":     "config.yaml: line 1: templates: entry 1: has no prefix",
		strings.Repeat("#", 2<<20):      "larger than 1 MiB",
	} {
		_, err := gather(t, file, nil)
		wantError(t, err, part)
	}
	for name, part := range map[string]string{
		"WINNOW_TIMEOUT":      `WINNOW_TIMEOUT is "x"`,
		"WINNOW_REQUIRE_PASS": "did you mean WINNOW_REQUIREPASS?",
		"WINNOW_TEMPLATES":    "only be given in the file",
	} {
		_, err := gather(t, "", texts{name: "x"})
		wantError(t, err, part)
	}
	_, err := gather(t, "", nil, "--appendonly", "maybe")
	wantError(t, err, `--appendonly is "maybe"`)
}

func TestContainerLinksAreNotSettings(t *testing.T) {
	got, err := gather(t, "port: 7000", texts{
		"WINNOW_PORT": "tcp://10.0.0.1:6379", "WINNOW_TLS_PORT": "tcp://10.0.0.2:6380", "WINNOW_SERVICE_HOST": "10.0.0.1",
		"WINNOW_SERVICE_PORT": "6379", "WINNOW_PORT_6379_TCP_PORT": "6379", "WINNOW_METRICS_PORT": "tcp://10.0.0.3:9121",
		"WINNOW_NAME": "/app/winnow", "WINNOW_URL": "redis://winnow", "WINNOW_HOST": "winnow",
	})
	if err != nil || got["port"] != "7000" || got["tls-port"] != "0" {
		t.Errorf("got %v, %v", got, err)
	}
}

func FuzzFile(f *testing.F) {
	for _, seed := range []string{"port: 1\nbind: [a, b]", "templates:\n- &a {prefix: x}\n- *a", "requirepass: !x\n---\n", "? [a]\n: b"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		found, _ := parseFile(text)
		for name, e := range found {
			s := find(name)
			if s == nil || e.line < 1 {
				t.Fatalf("found %q on line %d", name, e.line)
			}
			_ = s.parse(new(Config), e.text)
		}
	})
}
