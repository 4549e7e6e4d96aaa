package commands

import (
	"strings"
	"testing"

	"winnow/internal/acl"
)

// pipeline sends commands, separated by semicolons, in one write. It returns the lines of the replies, joined by spaces.
func (b *bench) pipeline(script string) string {
	var in []byte
	for line := range strings.SplitSeq(script, ";") {
		in = frame(in, strings.Fields(line)...)
	}
	return strings.Join(strings.Fields(string(b.run(in).Replies)), " ")
}

// refuseKey makes the session refuse one key from now on.
func (b *bench) refuseKey(name string) {
	b.session.setKeyRule(func(_ *Session, key []byte, _ acl.Access) error {
		if string(key) == name {
			return replyError("NO")
		}
		return nil
	})
}

func TestAKeyRuleIsAppliedOnEveryPath(t *testing.T) {
	for _, c := range []struct{ path, script, want string }{
		{"single", "BF.RESERVE no 0.1 9", "-NO"},
		{"last of many keys", "PFMERGE a b no", "-NO"},
		{"counted keys", "CMS.MERGE a 2 b no", "-NO"},
		{"subcommand", "MEMORY USAGE no", "-NO"},
		{"batched", "BF.ADD no 1; BF.ADD no 2; BF.ADD a 1; BF.ADD a 2", "-NO -NO :1 :1"},
		{"spread", "BF.ADD a 1; BF.ADD b 1; BF.ADD no 1; BF.ADD c 1; BF.ADD no 2", ":1 :1 -NO :1 -NO"},
		{"repeated", "PFADD a 1; PFADD a 2; PFADD no 1; PFADD no 2", ":1 :1 -NO -NO"},
		{"queued", "MULTI; BF.ADD no 1; EXEC", "+OK -NO -EXECABORT Transaction discarded because of previous errors."},
	} {
		b := newBench(t, nil)
		b.refuseKey("no")
		if got := b.pipeline(c.script); got != c.want {
			t.Errorf("%s: got %s, want %s", c.path, got, c.want)
		}
		b.session.setKeyRule(nil)
		if got := b.pipeline("EXISTS no"); got != ":0" {
			t.Errorf("%s: the refused key was made", c.path)
		}
	}
}

func TestExecAdmitsItsCommandsAgain(t *testing.T) {
	b := newBench(t, nil)
	b.pipeline("MULTI;" + strings.Repeat("BF.ADD a 1; PING;", 100) + "DEL b no")
	b.refuseKey("no")
	const want = "-EXECABORT Transaction discarded because of: NO :0"
	if got := b.pipeline("EXEC; EXISTS a"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
