package integration

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// limitFileSize makes the kernel refuse the server's writes past that size, part-way through as a full disk does.
func limitFileSize(t *testing.T, s *instance, size uint64) {
	t.Helper()
	var limit unix.Rlimit
	err := unix.Prlimit(s.PID(), unix.RLIMIT_FSIZE, nil, &limit)
	limit.Cur = min(size, limit.Max)
	if err == nil {
		err = unix.Prlimit(s.PID(), unix.RLIMIT_FSIZE, &limit, nil)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// fillDisk returns a server that has just failed to log a write, and how many adds it acknowledged.
func fillDisk(t *testing.T) (s *instance, acked int64) {
	s = startServer(t)
	c := s.Dial(2)
	c.Expect("[ :1 ]", "CF.INSERT", "k", "CAPACITY", "100000", "ITEMS", "a")
	limitFileSize(t, s, 4000)
	for acked = 1; acked < 1000; acked++ {
		if reply, err := c.Try("CF.ADD", "k", "a"); err != nil || strings.HasPrefix(reply, `-"MISCONF`) {
			return s, acked
		}
	}
	t.Fatal("writes are still acknowledged")
	return nil, 0
}

func expectAdds(t *testing.T, s *instance, acked int64) {
	t.Helper()
	if n := replyNumber(s.Dial(2), "CF.COUNT", "k", "a"); n != acked && n != acked+1 {
		t.Fatalf("%d adds were acknowledged and one was in flight, but the count is %d", acked, n)
	}
}

func TestFullDiskRefusesWritesUntilItHasRoom(t *testing.T) {
	t.Parallel()
	s, acked := fillDisk(t)
	c := s.Dial(2)
	if got := c.Do("CF.ADD", "k", "a"); !strings.HasPrefix(got, `-"MISCONF`) || !strings.Contains(got, logFile(1)+": file too large") {
		t.Fatalf("the refusal should name the file and the cause: %s", got)
	}
	expectAdds(t, s, acked)
	awaitPersistence(t, c, "aof_last_write_status:err")
	c.Expect(`-"ERR Errors trying to SHUTDOWN"*`, "SHUTDOWN")

	limitFileSize(t, s, unix.RLIM_INFINITY)
	eventually(t, "writes to be accepted", func() bool { return c.Do("CF.ADD", "k", "a") == ":1" })
	s.Kill()
	s.Restart()
	expectAdds(t, s, acked+1)
}

func TestStoppingOnAFullDiskFailsAndKeepsWhatWasAcknowledged(t *testing.T) {
	t.Parallel()
	s, acked := fillDisk(t)
	s.Signal(unix.SIGTERM)
	if r := s.Wait(); r.Code == 0 || !strings.Contains(r.Stderr, "file too large") {
		t.Fatalf("exit code %d", r.Code)
	}
	s.Restart()
	expectAdds(t, s, acked)
}
