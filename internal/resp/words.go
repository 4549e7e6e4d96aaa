package resp

import "bytes"

// SplitWords splits a line with the quoting of inline commands, which redis.conf and redis-cli share.
// It reports false if a quote is left open, or is not followed by a space.
func SplitWords(text string) (words []string, ok bool) {
	line := bytes.TrimLeft([]byte(text), spaces)
	for len(line) > 0 {
		word, rest, err := cutWord(line)
		if err != nil {
			return nil, false
		}
		words = append(words, string(word))
		line = bytes.TrimLeft(rest, spaces)
	}
	return words, true
}
