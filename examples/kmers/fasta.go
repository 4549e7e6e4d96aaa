package main

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxLine leaves room for a chromosome on one line.
const maxLine = 1 << 30

// A useSequence takes a sequence in capitals, which is valid only until it returns.
type useSequence func(name string, bases []byte) error

// eachSequence reads a FASTA or FASTQ file.
func eachSequence(path string, use useSequence) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := readSequences(file, use); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// readSequences takes gzip, a byte order mark, UTF-16, any line ends and width, blank lines and comments.
func readSequences(r io.Reader, use useSequence) error {
	r, err := unzipped(r)
	if err != nil {
		return err
	}
	lines := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(encoding.Nop.NewDecoder())))
	lines.Buffer(nil, maxLine)
	lines.Split(anyLines())
	p := parser{use: use}
	for number := 1; lines.Scan() && lines.Err() == nil; number++ {
		if err := p.takeLine(bytes.Trim(lines.Bytes(), " \t\ufeff\x1a")); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	if err := lines.Err(); err != nil {
		return err
	}
	return p.endSequence()
}

func unzipped(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	if start, _ := buffered.Peek(2); string(start) == "\x1f\x8b" {
		return gzip.NewReader(buffered)
	}
	return buffered, nil
}

// anyLines splits at LF, CR LF or CR, and searches a long line only once.
func anyLines() bufio.SplitFunc {
	searched := 0
	return func(data []byte, atEOF bool) (int, []byte, error) {
		end := len(data)
		if i := bytes.IndexAny(data[searched:], "\r\n"); i >= 0 {
			end = searched + i
		}
		mayGoOn := end == len(data) || string(data[end:]) == "\r"
		if len(data) == 0 || mayGoOn && !atEOF {
			searched = end
			return 0, nil, nil
		}
		searched = 0
		if bytes.HasPrefix(data[end:], []byte("\r\n")) {
			return end + 2, data[:end], nil
		}
		return min(end+1, len(data)), data[:end], nil
	}
}

type parser struct {
	use   useSequence
	name  string // "" before the first header
	bases []byte

	fastq     bool
	letters   int  // in the sequence's lines, with gaps
	qualities int  // that have been read
	afterPlus bool // The line "+" has ended a FASTQ record's sequence.
}

func (p *parser) takeLine(line []byte) error {
	switch {
	case p.afterPlus && p.qualities < p.letters: // A quality can be any of the characters that start other lines.
		p.qualities += len(line)
	case len(line) == 0 || line[0] == ';' || line[0] == '#':
	case line[0] == '>' || line[0] == '@':
		if err := p.endSequence(); err != nil {
			return err
		}
		words := append(strings.Fields(string(line[1:])), "unnamed")
		*p = parser{use: p.use, name: words[0], bases: p.bases[:0], fastq: line[0] == '@'}
	case p.name == "" || p.afterPlus:
		return errors.New("a sequence must start with a line like >name (FASTA) or @name (FASTQ)")
	case line[0] == '+' && p.fastq:
		p.afterPlus = true
	default:
		return p.takeBases(line)
	}
	return nil
}

func (p *parser) takeBases(line []byte) error {
	p.letters += len(line)
	for _, c := range line {
		if 'a' <= c && c <= 'z' { // Small letters only mark repeats.
			c -= 'a' - 'A'
		}
		switch {
		case strings.IndexByte("ACGTNRYSWKMBDHVX", c) >= 0: // Those after T stand for bases that are not known.
			p.bases = append(p.bases, c)
		case c == 'U':
			p.bases = append(p.bases, 'T')
		case c == '.' && p.fastq: // Some sequencers write this for N.
			p.bases = append(p.bases, 'N')
		case strings.IndexByte(" \t-.*0123456789", c) < 0: // These are spacing, an alignment's gaps and positions.
			return fmt.Errorf("%q is no base of DNA or RNA", c)
		}
	}
	return nil
}

func (p *parser) endSequence() error {
	switch {
	case p.name == "":
		return nil
	case p.fastq && (!p.afterPlus || p.qualities != p.letters):
		return fmt.Errorf("the read %q has %d bases and %d qualities", p.name, p.letters, p.qualities)
	}
	return p.use(p.name, p.bases)
}
