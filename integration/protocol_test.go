package integration

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"testing"
)

// The tests named Redcon close the gaps that redcon's own server has. The rest
// of them are in limits_test.go, and in package server for Close.

func protocolError(text string) string { return `-"ERR Protocol error: ` + text + `"*` }

// expectReplies reads one reply for each pattern.
func (c *rawConn) expectReplies(patterns ...string) {
	c.t.Helper()
	for i, want := range patterns {
		if got := c.Reply(); !replyMatches(want, got) {
			c.t.Fatalf("reply %d\nwanted %s\ngot    %.300s", i+1, want, got)
		}
	}
}

// expectHangUp requires that input gets those replies and then the end, and that other clients are still served.
func expectHangUp(s *instance, input string, replies ...string) {
	s.t.Helper()
	c := s.Dial(2)
	c.Send(input)
	c.expectReplies(replies...)
	c.ExpectClosed()
	s.Dial(2).Expect(`+"PONG"`, "PING")
}

func TestRedconHugeBulkLengthIsRefused(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for _, length := range []string{"9223372036854775807", "9223372036854775808", "18446744073709551617", "4294967300", strings.Repeat("9", 100)} {
		expectHangUp(s, "*1\r\n$"+length+"\r\nPING\r\n", protocolError("invalid bulk length"))
	}
}

func TestRedconHugeCountIsRefused(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for _, count := range []string{"9223372036854775807", "18446744073709551617", "4294967297", "16777217"} {
		expectHangUp(s, "*"+count+"\r\n$4\r\nPING\r\n", protocolError("invalid multibulk length"))
	}
}

func TestRedconNegativeBulkLengthIsRefused(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for _, length := range []string{"-1", "-2", "-0", "-9223372036854775808"} {
		expectHangUp(s, "*1\r\n$"+length+"\r\n", protocolError("invalid bulk length"))
	}
}

func TestRedconDollarStartsAnInlineCommand(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.Send("$4 PING\r\n$4\r\nPING\r\n")
	c.expectReplies(`-"ERR unknown command '$4', with args beginning with: 'PING' "`, `-"ERR unknown command '$4'"`, `+"PONG"`)
}

func TestRedconCommandsBeforeAMalformedOneRun(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	expectHangUp(s, encodeCommand("BF.ADD", "k", "a")+encodeCommand("BF.ADD", "k", "b")+"*3\r\n$6\r\nBF.ADD\r\n$1\r\nk\r\n+c\r\n"+"DEL k\r\n",
		":1", ":1", protocolError("expected '$', got '+'"))
	s.Dial(2).Expect(":2", "BF.CARD", "k")
}

func TestRedconEmptyFramesAreSkipped(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.Send("*0\r\n*-1\r\n*-5\r\n\r\n\n \t\r\nECHO first\r\n")
	c.expectReplies(`"first"`)
}

func TestRedconNothingRunsAfterQuit(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	expectHangUp(s, "QUIT\r\nBF.ADD k x\r\n", `+"OK"`)
	expectHangUp(s, "MULTI\r\nBF.ADD k x\r\nQUIT\r\nEXEC\r\n", `+"OK"`, `+"QUEUED"`, `+"OK"`)
	s.Dial(2).Expect(":0", "DBSIZE")
}

func TestRedconBodyOfAnHTTPRequestDoesNotRun(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	expectHangUp(s, "POST / HTTP/1.1\r\nContent-Length: 12\r\n\r\nBF.ADD k x\r\n")
	expectHangUp(s, "PUT / HTTP/1.1\r\nhost: localhost\r\n\r\nBF.ADD k x\r\n", `-"ERR unknown command 'PUT'"*`)
	s.Dial(2).Expect(":0", "DBSIZE")
}

// The answers are those of Redis 8.8.
func TestRedconInlineQuotingIsRedis(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	for line, want := range map[string]string{
		`ECHO "a\x41\n\r\t\b\a\q\"\\"`: "aA\n\r\t\b\aq\"\\",
		`ECHO "\xZZ \x4"`:              "xZZ x4",
		`ECHO "\xff\x00"`:              "\xff\x00",
		`ECHO 'a\'b\n\x41"'`:           `a'b\n\x41"`,
		`ECHO a"b c"`:                  "ab c",
		`ECHO a\x41`:                   `a\x41`,
		`ECHO ""`:                      "",
		`"ECHO" ''`:                    "",
		"\v ECHO\t\t\"a\"\v":           "a",
		"ECHO a\vb\fc":                 "a\vb\fc",
		"ECHO żółw\xfe":                "żółw\xfe",
	} {
		c.Send(line + "\r\n" + line + "\n")
		if first, second := c.Reply(), c.Reply(); first != strconv.Quote(want) || second != first {
			t.Errorf("%q: wanted %q, got %s and %s", line, want, first, second)
		}
	}
	for _, line := range []string{`ECHO "a`, `ECHO 'a`, `ECHO "a"b`, `ECHO 'a''b'`, `ECHO "a\`, `ECHO "a\"`} {
		expectHangUp(s, line+"\r\n", protocolError("unbalanced quotes in request"))
	}
}

func TestRedconRESP3IsSpokenWithinAPipeline(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	probe := encodeCommand("BF.EXISTS", "k", "x") + "CLIENT GETNAME\r\n"
	c.Send(probe + "HELLO 3\r\n" + probe + "RESET\r\n" + probe)
	c.expectReplies(":0", "$-1", "*", "#f", "_", `+"RESET"`, ":0", "$-1")
}

func TestMalformedFramesAreNamed(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for input, want := range map[string]string{
		"*x\r\n":                   "invalid multibulk length",
		"*\r\n":                    "invalid multibulk length",
		"*01\r\n$4\r\nPING\r\n":    "invalid multibulk length",
		"*+1\r\n$4\r\nPING\r\n":    "invalid multibulk length",
		"*1\n$4\nPING\n":           "invalid multibulk length",
		"*1\r\n$04\r\nPING\r\n":    "invalid bulk length",
		"*1\r\n$\r\nPING\r\n":      "invalid bulk length",
		"*1\r\n$3\r\nPING\r\n":     "expected CRLF after a bulk string",
		"*1\r\n*1\r\n$4\r\nPING\r": "expected '$', got '*'",
		"*1\r\n\xff":               `expected '$', got '\xff'`,
	} {
		expectHangUp(s, input, protocolError(want))
	}
}

func TestHalfClosedClientIsAnswered(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	c.Send("BF.ADD k a\r\nSAVE\r\nMULTI\r\nBF.ADD k b\r\nEXEC")
	if err := c.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	c.expectReplies(":1", `+"OK"`, `+"OK"`, `+"QUEUED"`)
	c.ExpectClosed()
	s.Dial(2).Expect(":1", "BF.CARD", "k")
}

// mixedCommands returns runs of commands that can be batched, and whatever might end such a run.
func mixedCommands(random *rand.Rand, n int) (commands []string) {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	key := func() string { return pick("a", "b", "aa", "", "$1\r\na", "tight", "fixed") }
	for len(commands) < n {
		name := pick("BF.ADD", "bf.add", "BF.EXISTS", "BF.MADD", "BF.MEXISTS", "CF.ADD", "CF.ADD", "CF.ADDNX", "CF.EXISTS", "CF.COUNT", "CF.DEL", "PFADD", "PFCOUNT")
		k, spread := key(), random.IntN(2) == 0
		for range 1 + random.IntN(1<<random.IntN(7)) {
			if spread {
				k = key()
			}
			item := strconv.Itoa(random.IntN(200)) + pick("", "", "", "", "", "$", "\r\n", strings.Repeat("x", 997))
			commands = append(commands, encodeCommand(name, k, item))
		}
		commands = append(commands, pick(
			encodeCommand(name, k), encodeCommand(name, k, "x", "y"), encodeCommand(name, k, ""), name+" a inline\r\n", "*0\r\nNOSUCH\r\n",
			encodeCommand("DEL", key()), encodeCommand("RENAME", key(), key()), encodeCommand("BF.MADD", key(), "1", "2"),
			"BF.RESERVE tight 0.01 5 NONSCALING\r\n", "CF.RESERVE tight 4\r\n", "CF.RESERVE fixed 6 KIND BLOOM\r\n",
			"SELECT 0\r\n", "SELECT 1\r\n", "MULTI\r\n", "EXEC\r\n", "EXEC\r\n", "EXEC\r\n", "HELLO 2\r\n", "HELLO 3\r\n"))
	}
	return append(commands, "RESET\r\n", "FLUSHALL\r\n")
}

func TestPipelinesAnswerAsSingleCommandsDo(t *testing.T) {
	t.Parallel()
	c := startServer(t, "--cf-initial-size", "8", "--cf-max-expansions", "3", "--bf-initial-size", "4").Dial(2)
	for seed := range uint64(3) {
		commands := mixedCommands(rand.New(rand.NewPCG(seed, 1)), 1500)
		var alone []string
		for _, command := range commands {
			c.Send(command)
			alone = append(alone, c.Reply())
		}
		c.Send(strings.Join(commands, ""))
		for i, want := range alone {
			if got := c.Reply(); got != want {
				t.Fatalf("seed %d, command %d, %.60q:\nalone     %s\npipelined %s", seed, i, commands[i], want, got)
			}
		}
	}
}

func TestLongRunOnOneKeyIsAnsweredInOrder(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.Expect(`+"OK"`, "BF.RESERVE", "k", "1e-9", "100")
	var pipeline strings.Builder
	var want []string
	for i := range 5000 {
		pipeline.WriteString(encodeCommand("BF.ADD", "k", fmt.Sprint(i/3)))
		want = append(want, fmt.Sprintf(":%d", 1-min(i%3, 1)))
	}
	c.Send(pipeline.String())
	c.expectReplies(want...)
}
