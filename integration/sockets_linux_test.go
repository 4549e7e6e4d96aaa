package integration

import (
	"errors"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestUrgentByteDoesNotStallTheCommandsBehindIt(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	nc, err := net.Dial("tcp", s.Addr)
	if err != nil {
		t.Fatal(err)
	}
	defer nc.Close()
	raw, err := nc.(syscall.Conn).SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	c := newRawConn(t, nc)
	c.Expect(`+"PONG"`, "PING")

	// The server is frozen so that all three pieces reach it as one event.
	s.Signal(syscall.SIGSTOP)
	c.Send("ECHO a\r\n")
	controlErr := raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), []byte("!"), unix.MSG_OOB, nil) })
	if err := errors.Join(controlErr, err); err != nil {
		t.Fatal(err)
	}
	c.Send("ECHO b\r\n")
	s.Signal(syscall.SIGCONT)
	if replies := c.Reply() + c.Reply(); replies != `"a""b"` {
		t.Fatal(replies)
	}
}

func TestManyProcessorsLeaveDescriptorsForEveryClientAndTheData(t *testing.T) {
	t.Parallel()
	s := &instance{launch: launch{Dir: t.TempDir()}, Port: freePort(t)}
	s.Addr = "127.0.0.1:" + s.Port
	serve := winnowCommand(t, "serve", "--port", s.Port, "--dir", s.Dir)
	cmd := exec.Command("sh", slices.Concat([]string{"-c", `ulimit -n 512 && exec "$@"`, "sh"}, serve.Args)...)
	cmd.Dir = serve.Dir
	cmd.Env = append(serve.Environ(), "GOMAXPROCS=64")
	s.process = startProcess(t, cmd)
	eventually(t, "winnow to answer", s.answers)

	first := s.Dial(2)
	_, rest, _ := strings.Cut(first.Do("INFO", "clients"), "maxclients:")
	text, _, _ := strings.Cut(rest, `\r`)
	limit, _ := strconv.Atoi(text)
	if limit < 400 {
		t.Fatalf("maxclients is %q", text)
	}
	eventually(t, "the probes to be gone", func() bool { return strings.Contains(first.Do("INFO", "clients"), `connected_clients:1\r`) })
	for range limit - 1 {
		s.Dial(2).Expect(`+"PONG"`, "PING")
	}
	s.Dial(2).Expect(`-"ERR max number of clients reached"`, "PING")
	first.Expect(":1", "BF.ADD", "k", "a")
	first.Expect(`+"OK"`, "SAVE")
}
