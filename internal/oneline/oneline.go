// Package oneline keeps text that users chose from breaking a line or steering a terminal.
package oneline

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Escape writes every character that does not print as Go would in a string: \n, \x1b, \u2028.
func Escape(text string) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r != utf8.RuneError && strconv.IsGraphic(r) {
			out.WriteString(text[:size])
		} else {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}

// Quote returns text in quotes, for a message. Past limit characters it cuts the text, and says so.
func Quote(text string, limit int) string {
	if utf8.RuneCountInString(text) <= limit {
		return strconv.Quote(text)
	}
	return fmt.Sprintf("%.*q... (%d bytes)", limit, text, len(text))
}
