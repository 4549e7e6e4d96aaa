package remote

import (
	"errors"
	"strings"
	"testing"

	"winnow/internal/slots"
)

func TestEverySlotHasATag(t *testing.T) {
	for slot := range slots.Count {
		if slotOf(Tag(slot)) != slot {
			t.Fatalf("%q is not in slot %d", Tag(slot), slot)
		}
	}
}

func FuzzTemporaryName(f *testing.F) {
	for _, key := range []string{"", "seen", "{k}x", "{}x", "a{b", "a}b{", "{}{k}", "\x00\xff"} {
		f.Add(key)
	}
	f.Fuzz(func(t *testing.T, key string) {
		name := TemporaryName(key, "~t~")
		if slotOf(name) != slotOf(key) || !strings.HasPrefix(name, key+"~t~") || name == TemporaryName(key, "~t~") {
			t.Errorf("%q, in slot %d, got %q, in slot %d", key, slotOf(key), name, slotOf(name))
		}
	})
}

func TestRedirectsNameAnAddressToDial(t *testing.T) {
	for answer, want := range map[string]redirect{
		"MOVED 7 h:1":     {hop{"h:1", false}, 7},
		"ASK 7 :1":        {hop{"teller:1", true}, 7},
		"MOVED 7 ::1:2":   {hop{"[::1]:2", false}, 7},
		"MOVED 7 [::1]:2": {hop{"[::1]:2", false}, 7},
		"MOVED 16384 h:1": {},
		"MOVED -1 h:1":    {},
		"ERR 7 h:1":       {},
	} {
		if got, found := parseRedirect(errors.New(answer), "teller:9"); got != want || found != (want != redirect{}) {
			t.Errorf("%s gave %v, want %v", answer, got, want)
		}
	}
}
