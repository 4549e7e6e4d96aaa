package acl

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

var testCatalog = NewCatalog([]Command{
	{Name: "bf.add", Categories: []string{"write", "bloom"}, HasKeys: true},
	{Name: "bf.exists", Categories: []string{"read", "bloom"}, HasKeys: true},
	{Name: "select", Categories: []string{"fast", "connection"}},
	{Name: "config", Categories: []string{"slow"}},
	{Name: "config|get", Categories: []string{"admin", "slow"}},
	{Name: "config|set", Categories: []string{"admin", "slow"}},
})

func mustSet(t *testing.T, us *Users, name, rules, requirePass string) *Users {
	t.Helper()
	next, err := us.Set(name, strings.Fields(rules), requirePass)
	if err != nil {
		t.Fatalf("%s %s: %v", name, rules, err)
	}
	return next
}

// The model applies every rule in order, while a user keeps only those that still matter.
func TestCommandRightsFollowTheRulesInOrder(t *testing.T) {
	names := strings.Fields("@all @bloom @read @admin @slow @connection @string bf.add BF.EXISTS get select config config|set config|rewrite")
	random := rand.New(rand.NewPCG(1, 2))
	us := newUsers(testCatalog)
	allowed := make([]bool, len(testCatalog.commands))
	allowsZero := false
	for range 2000 {
		name, allows := names[random.IntN(len(names))], random.IntN(2) == 0
		rule := map[bool]string{true: "+", false: "-"}[allows] + name
		if random.IntN(8) == 0 {
			name, rule = "", "+select|0"
			allowsZero = true
		}
		for i, cmd := range testCatalog.commands {
			parent, _, _ := strings.Cut(cmd.Name, "|")
			category, isCategory := strings.CutPrefix(name, "@")
			if name == "@all" || isCategory && slices.Contains(cmd.Categories, category) || strings.EqualFold(name, cmd.Name) || name == parent {
				allowed[i] = allows
				allowsZero = allowsZero && cmd.Name != "select"
			}
		}
		us = mustSet(t, us, "u", rule, "")
		u := us.Get("u", "")
		for i, cmd := range testCatalog.commands {
			onZero := u.MayRun(i, [][]byte{nil, []byte("0")})
			onOne := u.MayRun(i, [][]byte{nil, []byte("1")})
			if onOne != allowed[i] || onZero != (allowed[i] || allowsZero && cmd.Name == "select") {
				t.Fatalf("after %s, %q is wrong about %s", rule, u.Line(), cmd.Name)
			}
		}
	}
}

func TestKeyPatterns(t *testing.T) {
	u := mustSet(t, newUsers(testCatalog), "u", `~app:* %R~in:*:x %W~out:? %R~both %W~both %R~split* %W~spl* ~a\*`, "").Get("u", "")
	for key, want := range map[string]string{
		"app:": "any r w rw", "app": "", "in:1:x": "any r", "in:1:y": "", "out:1": "any w", "out:12": "",
		"both": "any r w rw", "both2": "", "split": "any r w", "a*": "any r w rw", "ab": "", "": "",
	} {
		var got []string
		for need, name := range []string{0: "any", Read: "r", Write: "w", Read | Write: "rw"} {
			if u.MayUse([]byte(key), Access(need)) {
				got = append(got, name)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q allows %q, want %q", key, got, want)
		}
	}
}

func TestRequirePassGuardsADefaultUserWithoutPasswords(t *testing.T) {
	signsIn := func(us *Users, password, requirePass string) bool {
		return us.SignIn(DefaultName, []byte(password), requirePass) != nil
	}
	us := mustSet(t, newUsers(testCatalog), DefaultName, "-config", "old")
	if signsIn(us, "old", "new") || !signsIn(us, "new", "new") || us.AreOpen("new") {
		t.Error("a rule about commands has parted the user from the setting")
	}
	us = mustSet(t, us, DefaultName, ">second", "old")
	if !signsIn(us, "old", "") || !signsIn(us, "second", "") || signsIn(us, "other", "other") {
		t.Errorf("wanted two passwords of its own: %s", us.Lines(""))
	}
	if _, err := us.Set(DefaultName, []string{"nopass"}, "old"); err == nil {
		t.Error("nopass was accepted, though it would have no effect")
	}
}

func TestALoginEndsWithItsUserAndAProvisionalOneWithItsPassword(t *testing.T) {
	us := mustSet(t, newUsers(testCatalog), "ann", "on >old", "")
	lagging := us.clone()
	lagging.provisional = true
	firm := ParseLogin(us.SignIn("ann", []byte("old"), "").String())
	provisional := ParseLogin(lagging.SignIn("ann", []byte("old"), "").String())

	changed := mustSet(t, us, "ann", "resetpass >new off", "")
	if changed.Find(firm) == nil || changed.Find(provisional) != nil || changed.Find(us.Confirm(provisional)) == nil {
		t.Error("only a provisional login that was never confirmed should end with its password")
	}
	deleted, _ := us.Delete([][]byte{[]byte("ann")})
	if mustSet(t, deleted, "ann", "on >old", "").Find(firm) != nil {
		t.Error("a login has passed to a new user of the same name")
	}
	if us.Replace(us).Find(firm) == nil || us.Find(ParseLogin("ann")) != nil {
		t.Error("a login should outlast a reload, and a malformed one never hold")
	}
}

const cleanFile = "user default off\nuser ann on >pw ~app:* &news +@bloom +get +@string -client|pause +json.get +select|0\n"

func TestFilesAsPeopleSaveThem(t *testing.T) {
	clean, err := Parse(testCatalog, cleanFile)
	if err != nil {
		t.Fatal(err)
	}
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(cleanFile)
	for name, text := range map[string]string{
		"a byte order mark": "\ufeff" + cleanFile,
		"joined files":      strings.ReplaceAll(cleanFile, "user", "\ufeffuser"),
		"UTF-16":            wide,
		"CRLF":              strings.ReplaceAll(cleanFile, "\n", "\r\n"),
		"CR":                strings.ReplaceAll(cleanFile, "\n", "\r"),
		"no last line end":  strings.TrimSpace(cleanFile),
		"tabs and spaces":   strings.ReplaceAll("  "+cleanFile, " ", " \t"),
		"comments":          "#users\n\n" + strings.ReplaceAll(cleanFile, "\n", " # of the team\n  \n"),
		"capitals":          strings.NewReplacer("user", "USER", " on", " On", "@bloom", "@BLOOM").Replace(cleanFile),
		"a hash":            strings.Replace(cleanFile, ">pw", "#"+strings.ToUpper(Hash([]byte("pw"))), 1),
	} {
		path := filepath.Join(t.TempDir(), "users.acl")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		us, err := readFile(testCatalog, path)
		if err != nil || !slices.Equal(us.Lines(""), clean.Lines("")) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestBadFilesNameTheCauseAndNoPassword(t *testing.T) {
	var many strings.Builder
	for i := range 100 {
		fmt.Fprintf(&many, "user u%d ~%s*\n", i, strings.Repeat("k", 16000))
	}
	for text, want := range map[string]string{
		"\r\nuser a on >two s3cret":                    "line 2: word 5: Syntax error",
		"user a <s3cret":                               "line 1: word 3: The password you are",
		"user a #s3cret":                               "line 1: word 3: The password hash",
		"requirepass s3cret":                           "line 1: a line must start with the word user",
		"user a\nuser a":                               `line 2: the user "a" is already on line 1`,
		"user a -flushal":                              `word 3, "-flushal": Unknown command`,
		"user a +bf.add|key":                           "Unknown command",
		"user a (~k +bf.add)":                          "Selectors are not supported",
		"user a " + strings.Repeat("on ", MaxRules+1):  "at most 4096 rules",
		"user a >" + strings.Repeat("s3cret", MaxWord): "at most 16 KiB",
		many.String():                                  "at most 1 MiB",
	} {
		_, err := Parse(testCatalog, text)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%.40q: got %v, want %s", text, err, want)
		}
	}
}

// Whatever is read can be saved and shared, and comes back the same. No text makes a reader panic.
func FuzzParse(f *testing.F) {
	f.Add(cleanFile)
	f.Add("user # on nopass %R~ %W~* %R~[a- &* allcommands -config|set reset ~\xff\nuser \ufeff ~a ~*")
	f.Add("3\n0 user default on +later\n")
	f.Fuzz(func(t *testing.T, text string) {
		empty := newUsers(testCatalog)
		_, _ = decode(empty, text)
		us, err := Parse(testCatalog, text)
		if err != nil {
			return
		}
		want := us.Lines("")
		saved, err := Parse(testCatalog, strings.Join(want, "\n"))
		if err != nil || !slices.Equal(saved.Lines(""), want) {
			t.Fatalf("%q does not read back from a file: %v", want, err)
		}
		shared, err := decode(empty, us.encode())
		if err != nil || !slices.Equal(shared.Lines(""), want) {
			t.Fatalf("%q does not read back from a log: %v", want, err)
		}
		for name, u := range us.byName {
			if !slices.Equal(u.allowed, shared.byName[name].allowed) {
				t.Fatalf("%q gives other commands when it is read back", u.line)
			}
		}
	})
}

func TestTheLogCountsAlikeRefusalsTogetherAndIsBounded(t *testing.T) {
	var log Log
	now := time.Unix(1, 0)
	for _, object := range []string{"a", "b", "a"} {
		log.Add(Refusal{Object: object}, "", now)
	}
	log.Add(Refusal{Object: "a"}, "", now.Add(2*mergeWindow))
	var got []string
	for _, e := range log.Latest(10) {
		got = append(got, fmt.Sprintf("%s:%d:%d", e.Object, e.ID, e.Count))
	}
	if want := []string{"a:2:1", "a:0:2", "b:1:1"}; !slices.Equal(got, want) {
		t.Errorf("got %s, want %s", got, want)
	}
	for i := range 500 {
		log.Add(Refusal{Object: fmt.Sprint(i)}, "", now)
	}
	if kept := len(log.Latest(1000)); kept != maxLogEntries {
		t.Errorf("%d entries are kept", kept)
	}
}
