package resp

import (
	"bytes"
	"encoding/hex"
	"strings"
)

const spaces = " \t\r\n\v\f"

// inline reads a command as a person types it, with Redis's quoting, which is not redcon's.
func (p *Parser) inline(in []byte, args [][]byte) (_ [][]byte, size int, err error) {
	window := in[:min(len(in), MaxInline+2)]
	end := bytes.IndexByte(window[p.checked:], '\n')
	if end < 0 {
		p.checked = len(window)
		if len(bytes.TrimSuffix(window, []byte("\r"))) > MaxInline {
			return args, 0, errLongInline
		}
		return args, 0, nil
	}
	size = p.checked + end + 1
	p.checked = 0
	line := bytes.TrimSuffix(in[:size-1], []byte("\r"))
	if len(line) > MaxInline {
		return args, 0, errLongInline
	}
	for line = bytes.TrimLeft(line, spaces); len(line) > 0; line = bytes.TrimLeft(line, spaces) {
		var word []byte
		if word, line, err = cutWord(line); err != nil {
			return args[:0], 0, err
		}
		args = append(args, word)
	}
	return args, size, nil
}

func cutWord(line []byte) (word, rest []byte, err error) {
	i := bytes.IndexAny(line, " \t\r\"'")
	if i < 0 {
		return line, nil, nil
	}
	word, rest = line[:i:i], line[i:]
	if rest[0] != '"' && rest[0] != '\'' {
		return word, rest, nil
	}
	quote := rest[0]
	for rest = rest[1:]; len(rest) > 0 && rest[0] != quote; {
		c, width := unescape(rest, quote)
		word = append(word, c)
		rest = rest[width:]
	}
	if len(rest) == 0 || len(rest) > 1 && strings.IndexByte(spaces, rest[1]) < 0 {
		return nil, nil, errQuotesInvalid
	}
	return word, rest[1:], nil
}

// unescape returns the first byte that quoted text stands for, and how many bytes stood for it.
func unescape(text []byte, quote byte) (c byte, width int) {
	if text[0] != '\\' || len(text) < 2 || quote == '\'' && text[1] != '\'' {
		return text[0], 1
	}
	var decoded [1]byte
	if text[1] == 'x' && len(text) >= 4 {
		if _, err := hex.Decode(decoded[:], text[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
