package config

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kballard/go-shellquote"
)

// A start is a way to start the server, in a directory that is also the image's root.
type start struct {
	line      string // the arguments, as a shell takes them
	variables texts
	files     texts
	inImage   bool
}

func (s start) gather(t *testing.T) (texts, *Remarks, error) {
	t.Helper()
	args, err := shellquote.Split(s.line)
	if err != nil {
		t.Fatal(err)
	}
	line := startLine(t, "", s.variables, args...)
	if s.inImage {
		t.Setenv(imageVariable, ".")
	}
	for path, text := range s.files {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return line.Gather()
}

// expect requires those settings, and one warning for each of warnings, in any order.
func (s start) expect(t *testing.T, want texts, warnings ...string) *Remarks {
	t.Helper()
	got, remarks, err := s.gather(t)
	if err != nil {
		t.Errorf("%+v: %v", s, err)
		return new(Remarks)
	}
	for name, text := range want {
		if got[name] != text {
			t.Errorf("%+v: %s is %q, want %q", s, name, got[name], text)
		}
	}
	all := strings.Join(remarks.warnings, "\n")
	missing := slices.ContainsFunc(warnings, func(part string) bool { return !strings.Contains(all, part) })
	if missing || len(remarks.warnings) != len(warnings) || strings.Contains(all, "secret") {
		t.Errorf("%+v: the warnings are %q, want %q", s, remarks.warnings, warnings)
	}
	return remarks
}

func (s start) expectRefusal(t *testing.T, cause string) {
	t.Helper()
	settings, _, err := s.gather(t)
	if err == nil {
		_, err = Parse(settings)
	}
	if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "secret") {
		t.Errorf("%+v gave %v, want %q and no password", s, err, cause)
	}
}

func withConf(text string) start {
	return start{line: "redis-server r.conf", files: texts{"r.conf": text}}
}

func withRedisArgs(text string) start { return start{variables: texts{redisArgsVariable: text}} }

func TestRedisArgsGiveThePassword(t *testing.T) {
	for text, want := range (texts{
		"":                                     "",
		"--requirepass x":                      "x",
		"\t--RequirePass  x\r\n":               "x",
		"--requirepass=a=b":                    "a=b",
		"--requirepass='a b'":                  "a b",
		`--requirepass "a 'b' \"c\""`:          `a 'b' "c"`,
		`--requirepass a\ b`:                   "a b",
		"--requirepass #$HOME;&|*":             "#$HOME;&|*",
		"--requirepass --odd":                  "--odd",
		"--requirepass requirepass":            "requirepass",
		"--requirepass a --requirepass b":      "b",
		`--requirepass ""`:                     "",
		`"--requirepass x"`:                    "x",
		`"--save 60 1 --requirepass 'a b'"`:    "a b",
		"--save '' --requirepass x --port 1\n": "x",
		"--save --requirepass x":               "x",
		"--port 1 '--requirepass x'":           "x",
		"--appendonly yes":                     "",
		"--dir it's":                           "",
		"--daemonize yes":                      "",
	}) {
		withRedisArgs(text).expect(t, texts{passwordName: want})
	}
	withRedisArgs("--colour --requirepass x").expect(t, texts{passwordName: "x"}, "unknown directive colour is not read")
	withRedisArgs("secret --requirepass x").expect(t, texts{passwordName: "x"}, "before its first --option")
}

func TestUnreadablePasswordInRedisArgsStopsTheStart(t *testing.T) {
	for _, text := range []string{
		"--requirepass", "--requirepass 'secret", "--requirepass secret secret", "--requirepass --save 60 1",
		"-requirepass secret", "requirepass secret", "--colour -requirepass secret", "--colour red –requirepass secret",
	} {
		s := withRedisArgs(text)
		s.expectRefusal(t, "REDIS_ARGS: ")
		s.variables["WINNOW_REQUIREPASS"] = "own"
		s.expect(t, texts{passwordName: "own"}, "none of it is read")
	}
	for _, text := range []string{"--requirpass secret", "--requirepass:secret", "---requirepass secret", "--masterauth --requirepass secret"} {
		withRedisArgs(text).expectRefusal(t, "REDIS_ARGS: ")
	}
}

func TestOwnPasswordBeatsRedisArgs(t *testing.T) {
	with := func(line, file string) start {
		return start{line: line, variables: texts{redisArgsVariable: "--requirepass secret"}, files: texts{defaultFile: file}}
	}
	const unused = "REDIS_ARGS: requirepass is not used"
	with("", "requirepass: own").expect(t, texts{passwordName: "own"}, unused)
	with("", "requirepass-file: f").expect(t, texts{passwordName: "", passwordFileName: "f"}, unused)
	with("redis-server --requirepass typed", "requirepass: own").expect(t, texts{passwordName: "typed"})
	for _, line := range []string{"", "--requirepass ''", "redis-server --requirepass ''"} {
		with(line, `requirepass: ""`).expect(t, texts{passwordName: "secret"})
	}
	start{line: "redis-server --requirepass ''", variables: texts{"WINNOW_REQUIREPASS": "own"}}.expect(t, texts{passwordName: "own"})
}

func TestOnlyLinesWrittenForRedisAreTakenAsSuch(t *testing.T) {
	for line, want := range (texts{
		"redis-server": RedisServer, "/opt/bin/redis-stack-server --port 1": RedisStackServer, "/etc/redis.conf --port 1": RedisServer,
		"--save 60 1": "", "--port 1 --loadmodule x": "", "--bind a b": "", "'--port 1'": "",
		"--port 1 --dir=x": "own", "--requirepass two words": "own", "--colour red": "own", "--help": "own", "--config a.conf": "own",
		"--requirepass '--a b'": "own", "--requirepass --save": "own", "--dir --hz": "own", "serve": "own", "": "own",
	}) {
		args, _ := shellquote.Split(line)
		got := "own"
		if redis := AsRedisCommand(args); redis != nil {
			got = redis.Program
		}
		if got != want {
			t.Errorf("%s is taken as %q, want %q", line, got, want)
		}
	}
}

// The values are what Redis 8.8 makes of the same lines.
func TestRedisConfIsQuotedAsInRedis(t *testing.T) {
	for line, want := range (texts{
		`requirepass a"b c"`: "ab c", `requirepass "\x41\q\n\xZZ"`: "Aq\nxZZ", `requirepass 'a\'b\n'`: `a'b\n`,
		"  REQUIREPASS #a\\b\r\n  # x \"\n": `#a\b`, "requirepass a\nrequirepass \"\"": "",
		"\xef\xbb\xbfrequirepass\ta\r\r": "a", "\xff\xfe" + strings.Join(strings.Split("requirepass a", ""), "\x00") + "\x00": "a",
	}) {
		withConf(line).expect(t, texts{passwordName: want})
	}
}

func TestSaveLinesAddUp(t *testing.T) {
	for options, want := range (texts{
		"": "100 1 200 2", "--save 5 5": "100 1 200 2 5 5", "--save ''": "0", "--save": "0", `--save '""'`: "0",
		"--save --save '60 1'": "60 1", "--snapshot-interval 1m --save 5 5": "5 5",
	}) {
		s := withConf("save 100 1\nsave 200 2")
		s.line += " " + options
		s.expect(t, texts{"snapshot-interval": want})
	}
}

func TestIncludesAndPathsFollowDir(t *testing.T) {
	start{line: "r.conf --dir b", files: texts{
		"r.conf":     "port 1\naclfile users.acl\nrequirepass-file p\nunixsocket /s\ninclude none*.conf\ndir a\ninclude d/*.conf\ntimeout 3",
		"a/d/1.conf": "port 2\nmaxclients 1\ntimeout 1",
		"a/d/2.conf": "maxclients 2",
	}}.expect(t, texts{
		"port": "2", "maxclients": "2", "timeout": "3", "dir": "a/b",
		"aclfile": "a/b/users.acl", passwordFileName: "a/b/p", "unixsocket": "/s",
	})
}

func TestModuleArgumentsSizeFirstAdds(t *testing.T) {
	s := withConf("cf-max-expansions 7\nloadmodule /lib/rebloom.so error_rate 0.1 INITIAL_SIZE 400 CF_MAX_EXPANSIONS 5\nloadmodule /lib/rejson.so a")
	s.variables = texts{moduleArgsVariable: "ERROR_RATE 0.001"}
	s.expect(t, texts{"bf-error-rate": "0.001", "bf-initial-size": "400", "cf-max-expansions": "7"}, `line 3: the module "rejson.so" is not loaded`)
}

// A value that is no setting's default must come through, or be refused by the setting's own parser.
func TestEverySettingIsADirective(t *testing.T) {
	const odd = "odd ?"
	for _, s := range allSettings {
		if s.inFileOnly() {
			continue
		}
		start{line: shellquote.Join(RedisServer, "--"+s.name, s.fallback)}.expect(t, texts{s.name: s.fallback})

		conf := withConf(fmt.Sprintf("tls-port 1\n%s %q", strings.ToUpper(s.name), odd))
		if s.parse(new(Config), odd) == nil {
			conf.expect(t, texts{s.name: odd})
		} else {
			conf.expectRefusal(t, fmt.Sprintf("r.conf: line 2: %s is %q", s.name, odd))
		}
	}
}

func TestDirectivesWithoutEffectAreNotedOnce(t *testing.T) {
	remarks := withConf(`daemonize yes
daemonize no
client-output-buffer-limit normal 0 0 0
client-output-buffer-limit pubsub 32mb 8mb 60
maxmemory-policy allkeys-lru
maxmemory-policy NoEviction
loadmodule redisbloom.so
search.timeout 5
min-slaves-to-write 0
tls-key-file-pass secret`).expect(t, nil)
	const want = "client-output-buffer-limit daemonize loadmodule maxmemory-policy min-replicas-to-write search.timeout tls-key-file-pass"
	if got := strings.Join(remarks.noEffect, " "); got != want {
		t.Errorf("got %s", got)
	}
	withConf("maxmemory-policy volatile-lru\nappendonly no\ndatabases 32\ntls-cert-file c").expect(t, texts{"appendonly": "no", "tls-cert-file": ""},
		"line 1: maxmemory-policy has no effect: winnow never evicts", "line 2: appendonly is no", "line 3: databases", "line 4: tls-cert-file")
}

func TestUnsafeOrMistakenDirectivesStopTheStart(t *testing.T) {
	const tls = "tls-port 1\ntls-cert-file c\ntls-key-file k\n"
	for text, cause := range (texts{
		"\nrename-command FLUSHALL secret":       "r.conf: line 2: rename-command is not supported, and is not safe to ignore",
		"min-slaves-to-write 1":                  "min-replicas-to-write is not supported",
		"sentinel monitor m h 1 2":               "no Sentinel",
		"daemonize yes":                          "add --daemonize no",
		tls + "tls-ca-cert-dir d":                "tls-ca-cert-dir is not supported",
		tls + "tls-key-file-pass secret":         "no encrypted key",
		"tls-replication yes\ntls-ca-cert-dir d": "tls-ca-cert-dir is not supported",
		tls + "tls-auth-clients-user CN":         "tls-auth-clients-user is not supported",
		tls + "tls-auth-clients yes":             "line 4: tls-auth-clients is yes, but no tls-ca-cert-file",
		"requirpass secret":                      "did you mean requirepass?",
		"rename-comand a secret":                 "did you mean rename-command?",
		"bf.error-rate 0.1":                      "did you mean bf-error-rate?",
		"requirepass=secret":                     "not a plain word",
		"colour red":                             "unknown directive colour",
		"templates []":                           "unknown directive templates",
		"requirepass secret # note":              "a comment needs a line of its own",
		"hz 10 requirepass secret":               "hz has more than one word",
		"requirepass":                            "requirepass has no value",
		`requirepass "secret`:                    "line 1: a quote is left open",
		`bind ""`:                                "write port 0",
		"maxmemory lots":                         `r.conf: line 1: maxmemory is "lots"`,
		"save 60":                                "pairs of seconds and changes",
		"save 0 1":                               `line 1: save is "0 1"`,
		"loadmodule redisbloom.so COLOUR 1":      "RedisBloom's arguments are",
		"loadmodule rebloom.so ERROR_RATE 2":     `ERROR_RATE is "2"`,
		"user a on >secret\nuser a off":          "already given in r.conf: line 1",
		`user a on "secret +@all"`:               "word 4 is neither",
		"user a on\naclfile f":                   "both user directives and an aclfile",
		"include none.conf":                      "line 1: include: open none.conf",
		"include r.conf":                         "does one include itself?",
		strings.Repeat("#", 2<<20):               "larger than 1 MiB",
	}) {
		withConf(text).expectRefusal(t, cause)
	}
	start{line: "redis-server none.conf"}.expectRefusal(t, "none.conf: no such file")
	start{line: "redis-server a.conf secret"}.expectRefusal(t, "only one file")
	start{line: "redis-server --sentinel"}.expectRefusal(t, "no Sentinel")
	withRedisArgs("--rename-command FLUSHALL ''").expectRefusal(t, "REDIS_ARGS: rename-command")
}

func TestClusterDirectivesOfRedis(t *testing.T) {
	const directives = "cluster-config-file n.conf\ncluster-node-timeout 5000\ncluster-announce-ip 10.0.0.1\ndir d\n"
	withConf(directives).expect(t, texts{"cluster-enabled": "no"})
	s := withConf(directives + "cluster-enabled yes")
	const unannounced = "line 3: cluster-announce-ip has no effect"
	remarks := s.expect(t, texts{"cluster-enabled": "yes"}, unannounced)
	if got := strings.Join(remarks.noEffect, " "); got != "cluster-config-file cluster-node-timeout" {
		t.Errorf("got %s", got)
	}
	withConf("cluster-enable yes").expectRefusal(t, "did you mean cluster-enabled?")

	// One primary has all the keys. With two, each has a share.
	s.files["d/n.conf"] = "a1 :0@0 myself,master - 0 0 0 connected 0-99\nb2 h:1@2 slave a1 0 0 0 connected\nvars currentEpoch 0 lastVoteEpoch 0\n"
	s.expect(t, nil, unannounced)
	s.files["d/n.conf"] += "c3 h:3@4 master,fail? - 0 0 1 connected 100-16383\n"
	s.expectRefusal(t, "d/n.conf shows that dir holds one share of a Redis Cluster")
	start{line: "redis-server --cluster-enabled yes", files: texts{"nodes.conf": s.files["d/n.conf"]}}.expectRefusal(t, "nodes.conf shows")
	s.files["d/snapshot.winnow"] = ""
	s.expect(t, nil, unannounced)
}

func TestEachPlaceBeatsTheNext(t *testing.T) {
	s := start{
		line:      "redis-server r.conf --port 1",
		variables: texts{"WINNOW_PORT": "2", "WINNOW_TIMEOUT": "2", redisArgsVariable: "--port 4 --timeout 4 --maxclients 4 --maxmemory 4"},
		files: texts{
			defaultFile: "port: 3\ntimeout: 3\nmaxclients: 3\nmaxmemory: auto\nslowlog-max-len: 128",
			"r.conf":    "port 5\ntimeout 5\nmaxclients 5\nmaxmemory 5\nslowlog-max-len 5",
		},
	}
	s.expect(t, texts{"port": "1", "timeout": "2", "maxclients": "3", "maxmemory": "4", "slowlog-max-len": "5", "bind": everyInterface, "dir": "."},
		"REDIS_ARGS: timeout is not used", "REDIS_ARGS: maxclients is not used")
	start{line: "--save 60 1"}.expect(t, texts{"bind": "127.0.0.1", "dir": "./data"})
}

func TestRedisLinesBeatTheImagesDefaults(t *testing.T) {
	open := texts{"bind": everyInterface, "protected-mode": "no", "dir": "data"}
	closed := texts{"bind": "127.0.0.1", "protected-mode": "yes", "dir": "data"}
	const closing = "bind 127.0.0.1\nprotected-mode yes\n"
	own := texts{defaultFile: "bind: 127.0.0.1\nprotected-mode: yes"}

	start{inImage: true}.expect(t, open)
	start{inImage: true, files: own}.expect(t, open)
	start{inImage: true, files: own, variables: texts{"WINNOW_BIND": "", "WINNOW_PROTECTED_MODE": ""}}.expect(t, closed)
	start{inImage: true, variables: texts{redisArgsVariable: "--bind 127.0.0.1 --protected-mode yes"}}.expect(t, closed)
	start{inImage: true, line: "redis-stack-server r.conf", files: texts{"r.conf": closing}}.expect(t, closed)

	stack := texts{"redis-stack.conf": closing + "dir /elsewhere\ndaemonize yes"}
	start{inImage: true, files: stack}.expect(t, closed)
	start{inImage: true, files: stack, variables: texts{dataDirVariable: "/d"}}.expect(t, texts{"dir": "/d"})
	start{files: stack, variables: texts{dataDirVariable: "/d"}}.expect(t, texts{"dir": "./data"})
	start{inImage: true, files: stack, line: "redis-server"}.expect(t, texts{"bind": everyInterface, "dir": "."}, "redis-stack.conf is not read")
	start{inImage: true, files: texts{"redis-stack.conf/x": ""}}.expect(t, open, "is a directory")
}

func TestDirInRedisArgsDoesNotLeaveDataBehind(t *testing.T) {
	s := withRedisArgs("--dir new")
	s.expect(t, texts{"dir": "new"})
	s.files = texts{"data/snapshot.winnow": ""}
	s.expect(t, texts{"dir": "./data"}, "REDIS_ARGS: dir is not used")
	s.files["new/snapshot.winnow"] = ""
	s.expect(t, texts{"dir": "new"})
}

func TestAppendOnlyOfRedisCountsAsGiven(t *testing.T) {
	withConf("appendonly yes").expect(t, texts{"appendonly": "yes"})
	withConf("").expect(t, texts{"appendonly": ""})
}

func FuzzRedisLines(f *testing.F) {
	for _, seed := range []string{"x", "a 'b", `"--requirepass x"`, "--requirepass=\\", "save 1 1\nuser a >b\nbind -*", "-- --=x --save"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.ContainsRune(text, 0) || strings.Contains(strings.ToLower(text), "include") {
			t.Skip("no variable can hold it, or it would read a file")
		}
		// Any text may be refused, but none may panic.
		_, _, _ = withRedisArgs(text).gather(t)
		_, _, _ = withConf(text).gather(t)

		var escaped strings.Builder
		for _, c := range []byte(text) {
			fmt.Fprintf(&escaped, `\x%02x`, c)
		}
		for _, s := range []start{
			withRedisArgs(shellquote.Join("--save", "", "--requirepass", text, "--port", "1")),
			withConf(`requirepass "` + escaped.String() + `"`),
		} {
			s.expect(t, texts{passwordName: text})
		}
	})
}
