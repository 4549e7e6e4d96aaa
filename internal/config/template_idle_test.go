package config

import (
	"strings"
	"testing"
)

func TestExpireIdleNeedsAWindowAndIsShownAsItIsRead(t *testing.T) {
	const text = `{prefix: "a", window: 1m0s, expire: idle}`
	templates, err := parseTemplates("[" + text + "]")
	if err != nil || !templates[0].ExpireIdle || templates[0].String() != text {
		t.Errorf("got %v, %v", templates, err)
	}
	for text, want := range map[string]string{
		"[{prefix: a, expire: idle}]":             "no window",
		"[{prefix: a, window: 1m, expire: idel}]": "or idle",
	} {
		if _, err := parseTemplates(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q in it", text, err, want)
		}
	}
}
