package integration

import (
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/kballard/go-shellquote"
)

func ownCLI(t *testing.T, args ...string) *exec.Cmd {
	return winnowCommand(t, append([]string{"redis-cli"}, args...)...)
}

func TestOwnRedisCLIPrintsAndExitsAsRedisDoes(t *testing.T) {
	t.Parallel()
	s := serverWithEveryType(t)
	s.Dial(2).Expect(`+"OK"`, "CONFIG", "SET", "requirepass", "pw")
	const nested = `eval 'return {1,{2,{}},"a\0\255\"",false,redis.error_reply("E x"),6,7,8,9,{10,11}}' 0`
	for _, line := range []string{
		"ping", "-e ping", "-a wrong ping", "-a '' ping", "-a pw --raw incr ping", "--no-raw -e -a pw nosuch",
		"-a pw " + nested, "-a pw --no-raw " + nested, "-a pw keys none", "-a pw --no-raw info cluster", "-a pw --no-raw client getname",
		"-a pw -n 99 dbsize", "-u redis://default:pw@127.0.0.1:" + s.Port + "/2 dbsize", "-a pw -r 2 -i 0.001 echo -n",
		"-a pw -x echo", "-a pw", "-p " + freePort(t) + " ping",
	} {
		args, _ := shellquote.Split("--no-auth-warning " + line)
		var got [2]outcome
		for i, cmd := range []*exec.Cmd{redisCLI(t, s, args...), ownCLI(t, append([]string{"-p", s.Port}, args...)...)} {
			cmd.Stdin = strings.NewReader("ping\r\n\necho \"a\\x41 b\"\necho \"a\nnosuch\n")
			got[i] = runCommand(t, cmd)
			got[i].Stderr, _, _ = strings.Cut(got[i].Stderr, " at 127.0.0.1") // The system's words for the cause follow.
		}
		if got[0] != got[1] {
			t.Errorf("%s:\nRedis's %+v\nwinnow's %+v", line, got[0], got[1])
		}
	}
	for line, cause := range map[string]string{"--bigkeys": "winnow's own redis-cli", "-u redis://:pw/@h": "not a URL", "-t x": "seconds"} {
		if r := runCommand(t, ownCLI(t, strings.Fields(line)...)); r.Code != 1 || !strings.Contains(r.Stderr, cause) || strings.Contains(r.Stderr, "pw") {
			t.Errorf("%s gave %+v", line, r)
		}
	}
	runCommand(t, ownCLI(t, "-p", s.Port, "-a", "pw", "shutdown")).succeeds(t, "")
	if code := s.Wait().Code; code != 0 {
		t.Errorf("the server exited with %d", code)
	}
}

func TestOwnRedisCLIChecksTheServersCertificate(t *testing.T) {
	t.Parallel()
	later := time.Now().Add(time.Hour)
	authority := newIdentity(t, nil, later)
	s := startTLSServer(t, authority, "--tls-ca-cert-file", authority.certFile)
	id := newIdentity(t, authority, later)
	mine := " --cert " + id.certFile + " --key " + id.keyFile
	for options, admitted := range map[string]bool{
		"-h localhost --cacert " + authority.certFile + mine: true,
		"--insecure" + mine: true,
		"--insecure":        false,
		"--sni other --cacert " + authority.certFile + mine:      false,
		"--cacert " + newIdentity(t, nil, later).certFile + mine: false,
	} {
		r := runCommand(t, ownCLI(t, strings.Fields("--tls -p "+s.port+" "+options+" ping")...))
		if (r.Stdout == "PONG\n") != admitted || (r.Code == 0) != admitted {
			t.Errorf("%s gave %+v", options, r)
		}
	}
}

func TestOwnRedisCLIFollowsARedirect(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	other, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()
	_, port, _ := net.SplitHostPort(other.Addr().String())
	p := startProcess(t, ownCLI(t, "-c", "-p", port, "bf.add", "k", "x"))
	_ = other.(*net.TCPListener).SetDeadline(time.Now().Add(patience))
	conn, err := other.Accept()
	if err != nil {
		t.Fatal(err)
	}
	newRawConn(t, conn).Send("-MOVED 7629 :" + s.Port + "\r\n")
	p.Wait().succeeds(t, "1\n")
	s.Dial(2).Expect(":1", "BF.EXISTS", "k", "x")
}
