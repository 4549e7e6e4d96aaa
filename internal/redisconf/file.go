// Package redisconf reads the ways in which Redis is told how to start, and says what they mean to winnow.
//
//	redis.conf, --options ──Reader──▶ directives ──Translate──▶ settings as text, remarks, or a refusal
//
// Any word of a directive but its name may be a password, so no error or remark repeats one.
package redisconf

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"winnow/internal/resp"
)

// A Source is the kind of place that a directive comes from.
type Source int

// The sources.
const (
	File Source = iota
	Variable
	CommandLine
)

// A Directive is a line of a redis.conf, or an --option with its words.
type Directive struct {
	Name   string // in lower case
	Args   []string
	Source Source
	Place  string // for messages: "redis.conf: line 7" or "REDIS_ARGS"
}

func (d Directive) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", d.Place, fmt.Errorf(format, args...))
}

// These bound the work that a loop of includes can cause.
const (
	maxFiles      = 256
	maxDirectives = 100_000
)

// A Reader gathers directives in order, and puts those of an included file in the place of the include.
type Reader struct {
	// ReadFile returns the text of a file. The path "-" stands for standard input.
	ReadFile   func(path string) ([]byte, error)
	Directives []Directive

	dir   string // Redis changes directory at each dir, and looks for later includes from there.
	files int
}

// AddFile adds the directives of a redis.conf.
func (r *Reader) AddFile(path string) error {
	text, err := r.readFile(path)
	if err != nil {
		return fmt.Errorf("cannot read Redis's settings: %w", err)
	}
	return r.addText(path, text)
}

func (r *Reader) readFile(path string) ([]byte, error) {
	r.files++
	if r.files > maxFiles {
		return nil, fmt.Errorf("more than %d files are included: does one include itself?", maxFiles)
	}
	return r.ReadFile(path)
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

func (r *Reader) addText(path string, text []byte) error {
	if path == "-" {
		path = "standard input"
	}
	for i, line := range strings.Split(lineEnds.Replace(string(text)), "\n") {
		line = strings.TrimLeft(line, " \t\v\f\ufeff") // Files that were joined have the mark on any line.
		if line == "" || line[0] == '#' {
			continue
		}
		place := fmt.Sprintf("%s: line %d", path, i+1)
		words, ok := resp.SplitWords(line)
		if !ok {
			return fmt.Errorf("%s: %w", place, errQuotes)
		}
		if err := r.Add(Directive{strings.ToLower(words[0]), words[1:], File, place}); err != nil {
			return err
		}
	}
	return nil
}

var errQuotes = errors.New("a quote is left open, or has no space after it")

// Add adds directives.
func (r *Reader) Add(directives ...Directive) error {
	for _, d := range directives {
		if d.Name == "include" {
			if err := r.include(d); err != nil {
				return err
			}
			continue
		}
		if len(r.Directives) == maxDirectives {
			return d.errorf("there are more than %d directives", maxDirectives)
		}
		if d.Name == "dir" && len(d.Args) == 1 {
			r.dir = within(r.dir, d.Args[0])
		}
		r.Directives = append(r.Directives, d)
	}
	return nil
}

// include reads one file, or all that match a pattern in the order of their names. As in Redis, a pattern may match none.
func (r *Reader) include(d Directive) error {
	if len(d.Args) != 1 {
		return wrongCount(d)
	}
	paths := []string{within(r.dir, d.Args[0])}
	if strings.ContainsAny(d.Args[0], "*?[") {
		var err error
		if paths, err = filepath.Glob(paths[0]); err != nil {
			return d.errorf("include: %w", err)
		}
	}
	for _, path := range paths {
		text, err := r.readFile(path)
		if err != nil {
			return d.errorf("include: %w", err)
		}
		if err := r.addText(path, text); err != nil {
			return err
		}
	}
	return nil
}

// within returns where path leads for a process whose working directory is dir.
func within(dir, path string) string {
	if path == "" || filepath.IsAbs(path) || cmp.Or(dir, ".") == "." {
		return path
	}
	return filepath.Join(dir, path)
}
