package integration

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
)

// driverOptions say how to connect. All else is left at each library's default,
// but for ioredis's failoverDetector and redis-py's retries of a Sentinel.
type driverOptions struct {
	Name      string   `json:"name"`
	Plain     string   `json:"plain"` // the address for the plain clients
	Sentinels []string `json:"sentinels"`
	Password  string   `json:"password"`
	TimeoutMs int      `json:"timeoutMs"` // 0 for the library's default
	SendsOnce bool     `json:"sendsOnce"` // the library is told never to resend a command
}

// A driver runs a command, given as words with spaces between, and returns its reply as the library would print it.
type driver func(command string) (string, error)

// drivers are known by library and mode, as in "ioredis/sentinel".
type drivers map[string]driver

// needInterpreters returns the paths of node and python3, once it has seen that they have their client libraries.
func needInterpreters(t *testing.T) (node, python string) {
	node, python = needProgram(t, "node"), needProgram(t, "python3")
	if _, err := os.Stat("testdata/node/node_modules"); err != nil {
		missing(t, "npm ci has not been run in integration/testdata/node")
	}
	if exec.Command(python, "-c", "import importlib.util as u; assert u.find_spec('redis')").Run() != nil {
		missing(t, "python3 cannot import redis")
	}
	return node, python
}

func connectDrivers(t *testing.T, o driverOptions) drivers {
	node, python := needInterpreters(t)
	all := drivers{}
	all.addGoRedis(t, o)
	all.addRueidis(t, o)
	all.addScript(t, o, node, "testdata/node/group.js", "ioredis", "node-redis")
	all.addScript(t, o, python, "testdata/python/group.py", "redis-py")
	return all
}

func (all drivers) addGoRedis(t *testing.T, o driverOptions) {
	timeout := time.Duration(o.TimeoutMs) * time.Millisecond
	retries := 0 // go-redis's default
	if o.SendsOnce {
		retries = -1
	}
	for mode, client := range map[string]*redis.Client{
		"plain": redis.NewClient(&redis.Options{Addr: o.Plain, Password: o.Password, ReadTimeout: timeout, MaxRetries: retries}),
		"sentinel": redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName: o.Name, SentinelAddrs: o.Sentinels, Password: o.Password, SentinelPassword: o.Password,
			ReadTimeout: timeout, DialTimeout: 3 * timeout, MaxRetries: retries,
		}),
	} {
		t.Cleanup(func() { _ = client.Close() })
		all["go-redis/"+mode] = func(command string) (string, error) {
			var args []any
			for _, word := range strings.Fields(command) {
				args = append(args, word)
			}
			reply, err := client.Do(t.Context(), args...).Result()
			return fmt.Sprint(reply), err
		}
	}
}

// connectRueidisToGroup returns a client for each mode.
func connectRueidisToGroup(t *testing.T, o driverOptions) map[string]rueidis.Client {
	timeout := time.Duration(o.TimeoutMs) * time.Millisecond
	dialer := net.Dialer{Timeout: timeout, KeepAlive: timeout / 5} // without a KeepAlive, it never pings a Sentinel
	clients := map[string]rueidis.Client{}
	for mode, option := range map[string]rueidis.ClientOption{
		"plain": {InitAddress: []string{o.Plain}, Password: o.Password, ConnWriteTimeout: timeout},
		"sentinel": {
			InitAddress: o.Sentinels, Password: o.Password, ConnWriteTimeout: timeout,
			Sentinel: rueidis.SentinelOption{MasterSet: o.Name, Password: o.Password, Dialer: dialer},
		},
	} {
		client, err := rueidis.NewClient(option)
		if err != nil {
			t.Fatalf("rueidis/%s: %v", mode, err)
		}
		t.Cleanup(client.Close)
		clients[mode] = client
	}
	return clients
}

func (all drivers) addRueidis(t *testing.T, o driverOptions) {
	for mode, client := range connectRueidisToGroup(t, o) {
		all["rueidis/"+mode] = func(command string) (string, error) {
			reply, err := client.Do(t.Context(), client.B().Arbitrary(strings.Fields(command)...).Build()).ToAny()
			return fmt.Sprint(reply), err
		}
	}
}

// addScript starts a script with the options in JSON. Each line that it is sent is "driver command".
func (all drivers) addScript(t *testing.T, o driverOptions, interpreter, script string, libraries ...string) {
	options, err := json.Marshal(o)
	if err != nil {
		t.Fatal(err)
	}
	ask := startDriverScript(t, interpreter, script, string(options))
	for _, library := range libraries {
		for _, name := range []string{library + "/plain", library + "/sentinel"} {
			all[name] = func(command string) (string, error) { return ask(name + " " + command) }
		}
	}
}

// startDriverScript starts a script that prints "ready", and then answers
// each line with "reply" or "error", a space, and a string in JSON.
func startDriverScript(t *testing.T, interpreter, script string, args ...string) driver {
	cmd := exec.Command(interpreter, append([]string{script}, args...)...)
	_, statErr := os.Stat(script) // this also ties go test's cached result to the script
	requests, inErr := cmd.StdinPipe()
	output, scriptOutput, outErr := os.Pipe()
	if err := errors.Join(statErr, inErr, outErr); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = output.Close() })
	cmd.Stdout = scriptOutput
	startProcess(t, cmd)
	_ = scriptOutput.Close() // the script has its own copy
	lines := bufio.NewReader(output)
	readLine := func() (string, error) {
		_ = output.SetReadDeadline(time.Now().Add(patience)) // if it fails, so does the read
		return lines.ReadString('\n')
	}
	if line, err := readLine(); line != "ready\n" {
		t.Fatalf("%s printed %q (%v)", script, line, err)
	}
	var oneAtATime sync.Mutex
	return func(request string) (string, error) {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		_, writeErr := fmt.Fprintln(requests, request)
		line, readErr := readLine()
		kind, quoted, _ := strings.Cut(line, " ")
		var text string
		if err := errors.Join(writeErr, readErr, json.Unmarshal([]byte(quoted), &text)); err != nil {
			return "", err
		}
		if kind == "error" {
			return "", errors.New(text)
		}
		return text, nil
	}
}

// each runs a check on all the drivers at once, and ends the test if one fails.
func (all drivers) each(t *testing.T, what string, check func(name string, do driver) error) {
	t.Helper()
	var running sync.WaitGroup
	for name, do := range all {
		running.Go(func() {
			if err := check(name, do); err != nil {
				t.Errorf("%s, %s: %v", name, what, err)
			}
		})
	}
	running.Wait()
	if t.Failed() {
		t.FailNow()
	}
}

// until repeats a command until it succeeds with a reply that holds the part.
func (do driver) until(command, part string) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		reply, err := do(command)
		if err == nil && strings.Contains(reply, part) {
			return nil
		}
		if time.Now().After(deadline) {
			return errors.Join(fmt.Errorf("%s lacks %q: %q", command, part, reply), err)
		}
	}
}
