package input

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// A charset is how a file spells its text.
type charset struct {
	mark     string            // the byte order mark that starts it, if any
	encoding encoding.Encoding // nil for UTF-8
}

// marks are the byte order marks. UTF-32's come first, because one of them starts with the bytes of a UTF-16 mark.
var marks = []charset{
	{"\xef\xbb\xbf", nil},
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)},
	{"\xfe\xff", utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)},
}

// ParseEncoding returns the encoding with that name.
func ParseEncoding(name string) (encoding.Encoding, error) {
	e, err := htmlindex.Get(name)
	if err != nil || e == encoding.Replacement {
		return nil, errors.New("must name an encoding, like windows-1252, utf-16le or shift_jis")
	}
	if e == utf16.UTF8 {
		return encoding.Nop, nil // its decoder would replace bad bytes without a word
	}
	return e, nil
}

// decoded returns r as UTF-8, and the charset that it had. A byte order mark overrules the encoding given.
func decoded(r io.Reader, given encoding.Encoding) (io.Reader, charset) {
	buffered := bufio.NewReader(r)
	found := charset{encoding: given}
	if given == nil {
		found.encoding = unmarkedUTF16(buffered)
	}
	for _, marked := range marks {
		if startsWith(buffered, marked.mark) {
			_, _ = buffered.Discard(len(marked.mark)) // they are in the buffer
			found = marked
			break
		}
	}
	if found.encoding == nil {
		return buffered, found
	}
	return found.encoding.NewDecoder().Reader(buffered), found
}

// unmarkedUTF16 recognises UTF-16 that has no byte order mark: in Latin text, every other byte is zero.
// It returns nil for any other text.
func unmarkedUTF16(r *bufio.Reader) encoding.Encoding {
	_, _ = r.Peek(2) // the next Read reports any error
	head, _ := r.Peek(r.Buffered())
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch most := len(head) / 4; {
	case zeros[0] == 0 && zeros[1] > most:
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	case zeros[1] == 0 && zeros[0] > most:
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	}
	return nil
}

// lineFeeds turns CR LF, and CR alone, into LF.
type lineFeeds struct {
	r       io.Reader
	afterCR bool
}

func (l *lineFeeds) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	kept := 0
	for rest := p[:n]; len(rest) > 0; {
		if l.afterCR && rest[0] == '\n' {
			rest = rest[1:]
		}
		end := bytes.IndexByte(rest, '\r')
		l.afterCR = end >= 0
		if end < 0 {
			kept += copy(p[kept:], rest)
			break
		}
		kept += copy(p[kept:], rest[:end])
		p[kept] = '\n'
		kept++
		rest = rest[end+1:]
	}
	return kept, err
}

func isVisibleASCII(b byte) bool { return '!' <= b && b <= '~' }

func isText(b []byte) bool { return utf8.Valid(b) && bytes.IndexByte(b, 0) < 0 }

// textBlocks is blocks for text, with every kind of line end turned into a line feed. It stops before a
// block that is not UTF-8: the same word in two encodings would be two items, and one of them never found.
func textBlocks(r io.Reader, use func(block []byte) error) error {
	number := 1
	return blocks(&lineFeeds{r: r}, func(block []byte) error {
		if !isText(block) {
			return notText(block, number)
		}
		number += bytes.Count(block, newline)
		return use(block)
	})
}

func notText(block []byte, number int) error {
	for line := range bytes.Lines(block) {
		block = line
		if !isText(line) {
			break
		}
		number++
	}
	return faultf("line %d is not UTF-8 text (%s): name the file's --encoding, such as windows-1252, "+
		"or take its lines byte for byte with --exact", number, quote(string(trim(block))))
}

// trim removes what cannot be seen from both ends: spaces, the byte order mark
// of a file that was joined on, and the Ctrl-Z with which DOS ended a file.
func trim(b []byte) []byte {
	if len(b) > 0 && isVisibleASCII(b[0]) && isVisibleASCII(b[len(b)-1]) { // This is the usual case, and is quick.
		return b
	}
	return bytes.TrimFunc(b, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\x1a' })
}
