package config

import (
	"strings"
	"testing"

	"github.com/kballard/go-shellquote"
)

func TestRedisArgsGiveThePassword(t *testing.T) {
	for text, want := range map[string]redisArgs{
		"":                                     {},
		"--requirepass x":                      {password: "x"},
		"\t--RequirePass  x\r\n":               {password: "x"},
		"--requirepass=a=b":                    {password: "a=b"},
		"--requirepass='a b'":                  {password: "a b"},
		`--requirepass "a 'b' \"c\""`:          {password: `a 'b' "c"`},
		`--requirepass a\ b`:                   {password: "a b"},
		"--requirepass #$HOME;&|*":             {password: "#$HOME;&|*"},
		"--requirepass --odd":                  {password: "--odd"},
		"--requirepass requirepass":            {password: "requirepass"},
		"--requirepass a --requirepass b":      {password: "b"},
		`--requirepass ""`:                     {},
		`"--requirepass x"`:                    {password: "x"},
		`"--save 60 1 --requirepass 'a b'"`:    {password: "a b", unread: true},
		"--save '' --requirepass x --port 1\n": {password: "x", unread: true},
		"--appendonly yes":                     {unread: true},
		"--dir it's":                           {unread: true},
	} {
		got, err := parseRedisArgs(text)
		if err != nil || got != want {
			t.Errorf("%q gave %+v, %v; want %+v", text, got, err, want)
		}
	}
}

func TestUnreadablePasswordInRedisArgsStopsTheStart(t *testing.T) {
	for _, text := range []string{
		"--requirepass", "--requirepass 'secret", "--requirepass secret secret", "--requirepass --save 60 1",
		"-requirepass secret", "--port 1 '--requirepass secret'",
	} {
		_, err := gather(t, "", texts{redisArgsVariable: text})
		wantError(t, err, "REDIS_ARGS: ")
		if err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%q gave an error with the password in it: %v", text, err)
		}
	}
}

func TestOwnPasswordBeatsRedisArgs(t *testing.T) {
	for file, want := range map[string]string{
		"":                 "theirs",
		`requirepass: ""`:  "theirs",
		"requirepass: own": "own",
		"requirepass-file: " + tempFile(t, "filed"): "filed",
	} {
		settings, err := gather(t, file, texts{redisArgsVariable: "--requirepass theirs"})
		if err != nil {
			t.Fatal(err)
		}
		if got := mustParse(t, settings).Password; got != want {
			t.Errorf("with %q the password is %q, want %q", file, got, want)
		}
		if warnings := unreadVariables(settings); (len(warnings) == 0) != (want == "theirs") {
			t.Errorf("with %q the warnings are %q", file, warnings)
		}
	}
}

func FuzzRedisArgs(f *testing.F) {
	for _, seed := range []string{"x", "a 'b", `"--requirepass x"`, "--requirepass=\\"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = parseRedisArgs(text) // Any text may be refused, but none may panic.
		got, err := parseRedisArgs(shellquote.Join("--save", "", passwordOption, text, "--port", "1"))
		if err != nil || got.password != text {
			t.Errorf("the password %q was read as %q, %v", text, got.password, err)
		}
	})
}
