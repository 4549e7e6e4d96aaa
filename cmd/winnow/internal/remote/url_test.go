package remote

import (
	"fmt"
	"strings"
	"testing"
)

func describe(s Server) string {
	db, named := s.Database()
	return fmt.Sprint(s, " ", s.options.Username, ":", s.options.Password, " ", db, " ", named, " ", s.options.TLSConfig != nil)
}

func TestURLsGiveTheAddressAndLogin(t *testing.T) {
	for url, want := range map[string]string{
		"redis://h":              "h:6379 : 0 false false",
		"h:1":                    "h:1 : 0 false false",
		"redis://u:@h":           "h:6379 u:nopass 0 false false",
		"REDIS://:p%2Fw@h:1/0":   "h:1 :p/w 0 true false",
		"redis://pw@h:1/":        "h:1 :pw 0 false false",
		"rediss://u:p@w@[::1]/3": "[::1]:6379/3 u:p@w 3 true true",
		"unix://:pw@/run/s?db=2": "/run/s/2 :pw 2 true false",
		"unix:///run/winnow.s\n": "/run/winnow.s : 0 false false",
	} {
		if s, err := Parse(url); err != nil || describe(s) != want {
			t.Errorf("%q gave %s, %v; want %s", url, describe(s), err, want)
		}
	}
}

func TestErrorsForBadURLsHideThePassword(t *testing.T) {
	for _, url := range []string{
		"http://:secret@h", "redis://:secret/x@h", "redis://:1/secret@h", "redis://:1?secret@h", "redis://:1#secret@h",
		"redis://:secret%@h", "redis://:secret", "redis://:secret@h/x", "redis://:secret@h?cacert=ca.pem", "redis://",
		"rediss://:secret@h?cert=c.pem", "rediss://:secret@h?cacert=url.go", "redis://:secret@h?colour=red", "unix://:1/secret@/s",
	} {
		if _, err := Parse(url); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s gave %v", url, err)
		}
	}
}

func TestURLBeatsVariableBeatsSettings(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, c := range []struct{ flag, variable, bind, port, want string }{
		{"a:1", "b:2", "", "3", "a:1 : 0 false false"},
		{"", "b:2", "", "3", "b:2 : 0 false false"},
		{"", "", "0.0.0.0", "3", "127.0.0.1:3 :pw 0 false false"},
		{"", "", ":: 0.0.0.0", "3", "[::1]:3 :pw 0 false false"},
		{"", "", "", "0", "/run/s :pw 0 false false"},
	} {
		for name, text := range map[string]string{
			"URL": c.variable, "BIND": c.bind, "PORT": c.port, "REQUIREPASS": "pw", "UNIXSOCKET": "/run/s",
		} {
			t.Setenv("WINNOW_"+name, text)
		}
		if s, err := Find(c.flag); err != nil || describe(s) != c.want {
			t.Errorf("%+v gave %s, %v", c, describe(s), err)
		}
	}
}

// Whatever else a password holds, and however badly it is escaped, it is not printed.
func FuzzPassword(f *testing.F) {
	for _, seed := range []string{"", "/", "1?", "1#", "@", "%", "://"} {
		f.Add(seed, seed)
	}
	f.Fuzz(func(t *testing.T, before, after string) {
		s, err := Parse("redis://:" + before + "secret" + after + "@host")
		if shown := fmt.Sprint(s, err); strings.Contains(shown, "secret") {
			t.Errorf("printed %s", shown)
		}
	})
}
