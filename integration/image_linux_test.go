package integration

import (
	"cmp"
	"encoding/json"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kballard/go-shellquote"
	"go.yaml.in/yaml/v3"
)

// An image is the Dockerfile's last stage, laid out in a directory. No container
// engine is needed: its programs run with its variables, and this machine's shell.
type image struct {
	t                       *testing.T
	root                    string
	env                     []string
	entryPoint, healthCheck []string
}

func newImage(t *testing.T) *image {
	watchSources()
	i := &image{t: t, root: t.TempDir()}
	for _, dir := range []string{"usr/local/bin", "dev/shm", "data"} {
		must(t, os.MkdirAll(i.path(dir), 0o755))
	}
	must(t, os.Link(winnowBinary, i.path("usr/local/bin/winnow")))
	runCommand(t, exec.Command("sh", "../deploy/image/layout.sh", i.root)).succeeds(t, "")

	text, err := os.ReadFile("../Dockerfile")
	must(t, err)
	stage := string(text[strings.LastIndex(string(text), "\nFROM "):])
	i.env = []string{"PATH=" + i.path("usr/local/bin") + ":/usr/bin:/bin", "GORACE=atexit_sleep_ms=0"}
	for _, pair := range submatches(`(?m)^ENV (\S+)$`, stage) {
		i.env = append(i.env, strings.Replace(pair, "=/", "="+i.root+"/", 1))
	}
	for pattern, into := range map[string]*[]string{`ENTRYPOINT (.*)`: &i.entryPoint, `HEALTHCHECK .* CMD (.*)`: &i.healthCheck} {
		must(t, json.Unmarshal([]byte(submatches(pattern, stage)[0]), into))
		(*into)[0] = i.path((*into)[0])
	}
	return i
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (i *image) path(name string) string { return filepath.Join(i.root, name) }

// command finds the program as an engine does, by the image's PATH.
func (i *image) command(line ...string) *exec.Cmd {
	cmd := exec.Command("/usr/bin/env", line...)
	cmd.Env = i.env
	cmd.Dir = i.path("data")
	return cmd
}

func (i *image) run(line ...string) outcome { return runCommand(i.t, i.command(line...)) }

// start gives args to the entry point, and waits for the server.
func (i *image) start(args ...string) *process {
	return awaitReady(i.t, i.command(slices.Concat(i.entryPoint, args)...))
}

// A composeLine is a list of words, or a string that Compose splits as a shell would.
type composeLine []string

func (l *composeLine) UnmarshalYAML(node *yaml.Node) (err error) {
	if node.Kind == yaml.ScalarNode {
		*l, err = shellquote.Split(node.Value)
		return err
	}
	return node.Decode((*[]string)(l))
}

type redisService struct {
	Command     composeLine
	Environment []string
	Healthcheck struct{ Test []string }
	File        string            `yaml:"x-file"`
	FileName    string            `yaml:"x-file-name"`
	Settings    map[string]string `yaml:"x-settings"`
}

func readRedisServices(t *testing.T, replace *strings.Replacer) map[string]redisService {
	text, err := os.ReadFile("testdata/redis-compose.yaml")
	must(t, err)
	var project struct{ Services map[string]redisService }
	must(t, yaml.Unmarshal([]byte(replace.Replace(string(text))), &project))
	return project.Services
}

func TestImageRunsComposeServicesWrittenForRedis(t *testing.T) {
	t.Parallel()
	for name := range readRedisServices(t, strings.NewReplacer()) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			i, port := newImage(t), lastingPort(t)
			service := readRedisServices(t, strings.NewReplacer("PORT", port, "ROOT", i.root, "FILE", i.path("redis.conf")))[name]
			must(t, os.WriteFile(i.path(cmp.Or(service.FileName, "redis.conf")), []byte(service.File), 0o644))
			i.env = append(i.env, service.Environment...)
			check := service.Healthcheck.Test[1:]
			if service.Healthcheck.Test[0] == "CMD-SHELL" {
				check = []string{"/bin/sh", "-c", check[0]}
			}

			p := i.start(service.Command...)
			c := dialRaw(t, "tcp", "127.0.0.2:"+port) // which only a server on every interface has
			c.Expect(`-"NOAUTH"*`, "BF.ADD", "k", "x")
			c.Expect(`+"OK"`, "AUTH", "sesame")
			c.Expect(":1", "BF.ADD", "k", "x")
			for setting, value := range service.Settings {
				expectSetting(c, setting, value)
			}
			expectHealth := func(healthy bool) {
				for _, line := range [][]string{check, i.healthCheck} {
					if r := i.run(line...); (r.Code == 0) != healthy {
						t.Errorf("%q gave %+v", line, r)
					}
				}
			}
			expectHealth(true)
			p.Stop() // The signal must reach the server through whatever started it.
			expectHealth(false)
			if _, err := os.Stat(i.path("data/snapshot.winnow")); err != nil || strings.Contains(p.Log(), "sesame") {
				t.Errorf("the snapshot: %v; the log:\n%s", err, p.Log())
			}
		})
	}
}

func TestImageListensOnIPv6UnlessAFileClosesIt(t *testing.T) {
	t.Parallel()
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6")
	}
	must(t, probe.Close())
	i, port := newImage(t), lastingPort(t)
	i.env = append(i.env, "WINNOW_PORT="+port, "WINNOW_REQUIREPASS=sesame")
	p := i.start()
	dialRaw(t, "tcp6", "[::1]:"+port).Expect(`+"OK"`, "AUTH", "sesame")
	i.run(i.healthCheck...).succeeds(t, "PONG\n")
	p.Stop()

	must(t, os.WriteFile(i.path("redis-stack.conf"), []byte("bind 127.0.0.1\nprotected-mode yes\n"), 0o644))
	i.start()
	i.run("redis-cli", "-p", port, "-a", "sesame", "config", "get", "protected-mode").succeeds(t, "protected-mode\nyes\n")
	for _, host := range []string{"::1", "127.0.0.2"} {
		if r := i.run("redis-cli", "-h", host, "-p", port, "ping"); r.Code != 1 || !strings.Contains(r.Stderr, "refused") {
			t.Errorf("%s gave %+v", host, r)
		}
	}
}

func TestImageChecksAServerWithoutAPlainPort(t *testing.T) {
	t.Parallel()
	later := time.Now().Add(time.Hour)
	authority := newIdentity(t, nil, later)
	own, port := newIdentity(t, authority, later), lastingPort(t)
	for _, options := range [][]string{
		{"--unixsocket", "s"},
		{"--tls-port", port, "--tls-cert-file", own.certFile, "--tls-key-file", own.keyFile, "--tls-ca-cert-file", authority.certFile},
	} {
		i := newImage(t)
		p := i.start(append([]string{"redis-server", "--bind", "127.0.0.1", "--port", "0"}, options...)...)
		if r := i.run(i.healthCheck...); r.Code != 0 {
			t.Errorf("%q gave %+v", options, r)
		}
		p.Stop()
		if r := i.run(i.healthCheck...); r.Code == 0 || strings.Contains(p.Log(), "WRN") {
			t.Errorf("%q gave %+v after the stop, and the log:\n%s", options, r, p.Log())
		}
	}
}

func TestImageKeepsItsOwnSubcommandsAndRunsOtherPrograms(t *testing.T) {
	t.Parallel()
	i := newImage(t)
	must(t, os.WriteFile(i.path("usr/local/bin/version"), []byte("#!/bin/sh\necho other"), 0o755))
	version := runWinnow(t, "version").Stdout
	for _, line := range []string{"winnow version", "winnow winnow version", "redis-server --version", "winnow redis-stack-server -v"} {
		i.run(strings.Fields(line)...).succeeds(t, version)
	}
	i.run("winnow", "echo", "hello").succeeds(t, "hello\n")
	i.run("winnow", "lod").failsWith(t, "did you mean load?")
	runWinnow(t, "echo", "hello").failsWith(t, "unknown command")
}

func TestImageSaysHowToMendAVolumeThatItCannotWrite(t *testing.T) {
	t.Parallel()
	i := newImage(t)
	line := []string{i.entryPoint[0], "--bind", "127.0.0.1", "--port", lastingPort(t)}
	asUser := func() *exec.Cmd {
		cmd := i.command(line...)
		if os.Getuid() == 0 {
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 999, Gid: 999}}
		}
		return cmd
	}
	must(t, errors.Join(os.Chmod(filepath.Dir(i.root), 0o755), os.Chmod(i.root, 0o755), os.Chmod(i.path("data"), 0o555)))
	if os.Getuid() == 0 {
		probe := asUser()
		probe.Args = []string{"env", i.entryPoint[0], "version"}
		if err := probe.Run(); err != nil {
			t.Skip("user 999 cannot run the binary here:", err)
		}
	}
	r := runCommand(t, asUser())
	r.failsWith(t, "docker compose run --rm --user 0 SERVICE chown -R ")
	must(t, os.Chmod(i.path("data"), 0o755))
	if os.Getuid() == 0 {
		runCommand(t, asUser()).failsWith(t, "chown -R 999:999 "+i.path("data"))
	}
	remedy := regexp.MustCompile(`SERVICE (.*) \(`).FindStringSubmatch(r.Stderr)
	if remedy == nil {
		t.FailNow()
	}
	i.run(append(i.entryPoint, strings.Fields(remedy[1])...)...).succeeds(t, "")
	awaitReady(t, asUser()).Stop()
}

func TestImageIsBuiltFromEveryPackageThatItNeeds(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile("../.dockerignore")
	must(t, err)
	sent := submatches(`(?m)^!(\S+)`, string(text))
	listed := runCommand(t, exec.Command("go", "list", "-deps", "../cmd/winnow"))
	needed := submatches(`(?m)^winnow/(\S+)`, listed.Stdout)
	if len(needed) == 0 {
		t.Fatalf("%+v", listed)
	}
	for _, path := range append(needed, "deploy/image", "deploy/notices") {
		if !slices.ContainsFunc(sent, func(dir string) bool { return strings.HasPrefix(path+"/", dir+"/") }) {
			t.Errorf(".dockerignore leaves out %s", path)
		}
	}
}
