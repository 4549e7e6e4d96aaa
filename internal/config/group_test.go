package config

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

func memberSettings(changes texts) texts {
	settings := texts{"group-members": "one:1,two:1,three:1", "announce": "one:1", "group-secret": "secret"}
	maps.Copy(settings, changes)
	return settings
}

func TestMembersAreKnownByOneSpelling(t *testing.T) {
	g := mustParse(t, memberSettings(texts{"group-members": " Two:06379, [0::1]:1;one:1 ", "announce": "ONE:1"})).Group
	if !slices.Equal(g.Members, []string{"[::1]:1", "one:1", "two:6379"}) || g.Announce != "one:1" {
		t.Fatalf("%+v", g)
	}
}

func TestUnusableGroupSettingsAreRefusedWithTheCause(t *testing.T) {
	for cause, changes := range map[string]texts{
		"needs announce":       {"announce": ""},
		"needs group-secret":   {"group-secret": ""},
		"would run alone":      {"group-members": ""},
		"needs appendonly yes": {"appendonly": "no"},
		"listed twice":         {"group-members": "one:1,ONE:1"},
		"must be host:port":    {"group-members": "one,two,three"},
		"can reach it":         {"announce": "0.0.0.0:6379"},
		"at most 7":            {"group-members": "a:1,a:2,a:3,a:4,a:5,a:6,a:7,a:8"},
		"both set":             {"group-secret-file": "secret.txt"},
		"letters, digits":      {"group-name": "two words"},
		"must name tls-port":   {"port": "1", "tls-port": "2", "tls-cert-file": "c", "tls-key-file": "k"},
	} {
		if _, err := Parse(memberSettings(changes)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%v should be refused with %q: %v", changes, cause, err)
		}
	}
}

func TestMemberKeepsItsLogAndHidesItsSecret(t *testing.T) {
	c := mustParse(t, memberSettings(nil))
	if _, err := c.With(Pair{"appendonly", "no"}); err == nil {
		t.Error("CONFIG SET turned a member's log off")
	}
	if slices.ContainsFunc(c.All(), func(p Pair) bool { return p.Value == "secret" }) {
		t.Error("CONFIG GET shows the secret")
	}
}
