package oneline

import "testing"

func TestEscapeLeavesOnlyPrintableText(t *testing.T) {
	for text, want := range map[string]string{
		`zoë said "hi" \ 日本`: `zoë said "hi" \ 日本`,
		"a\r\nb\tc":          `a\r\nb\tc`,
		"\x1b[2J\x00\xff":    `\x1b[2J\x00\xff`,
		"\u2028\u0085\u202e": `\u2028\u0085\u202e`,
	} {
		if got := Escape(text); got != want {
			t.Errorf("Escape(%q) = %s, want %s", text, got, want)
		}
	}
}

func TestQuoteSaysWhenItCuts(t *testing.T) {
	for text, want := range map[string]string{"é\n3": `"é\n3"`, "éé34": `"éé3"... (6 bytes)`} {
		if got := Quote(text, 3); got != want {
			t.Errorf("%q gave %s, want %s", text, got, want)
		}
	}
}
