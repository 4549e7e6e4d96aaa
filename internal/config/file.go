package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 1 << 20

// An entry is a setting's text in the file, and the line that it stands on.
type entry struct {
	text string
	line int
}

// readText returns a small file as UTF-8, without a byte order mark.
func readText(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return decodeText(f, path)
}

func decodeText(r io.Reader, path string) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)), maxFileSize+1))
	if len(text) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return text, err
}

func readPassword(path string) (string, error) {
	text, err := readText(path)
	password := strings.Trim(string(text), "\r\n")
	switch {
	case err != nil:
		return "", err
	case strings.TrimSpace(password) == "":
		return "", fmt.Errorf("%s is empty", path)
	case strings.ContainsAny(password, "\r\n"):
		return "", fmt.Errorf("%s has more than one line", path)
	}
	return password, nil
}

func readFile(path string) (map[string]entry, error) {
	text, err := readText(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the settings: %w", err)
	}
	found, err := parseFile(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return found, nil
}

// parseFile returns the values as they were typed. Decoding them as YAML would
// turn the password 012345 into another number, and #abc into no password.
func parseFile(text []byte) (map[string]entry, error) {
	root, err := parseYAML(text)
	if err != nil || root == nil {
		return nil, err
	}
	if root.Kind != yaml.MappingNode {
		return nil, fmt.Errorf("line %d: settings are written as name: value, with a colon and a space", root.Line)
	}
	found := map[string]entry{}
	for key, value := range entries(root) {
		if err := addEntry(found, key, value); err != nil {
			return nil, fmt.Errorf("line %d: %w", key.Line, err)
		}
	}
	return found, nil
}

func addEntry(found map[string]entry, key, value *yaml.Node) error {
	name := settingName(key.Value)
	if find(name) == nil {
		return unknownSetting(key.Value)
	}
	if first, ok := found[name]; ok {
		return fmt.Errorf("%s is already set on line %d", name, first.line)
	}
	text, err := rawText(name, value)
	if err != nil {
		return fmt.Errorf("%s %w", name, err)
	}
	found[name] = entry{text, key.Line}
	return nil
}

func rawText(name string, value *yaml.Node) (string, error) {
	switch {
	case name == templatesName && value.Tag == "!!null": // every entry is commented out
		return "[]", nil
	case name == templatesName:
		text, err := yaml.Marshal(value)
		return string(text), err
	case name == "bind" && value.Kind == yaml.SequenceNode:
		var hosts []string
		if value.Decode(&hosts) == nil {
			return strings.Join(hosts, " "), nil
		}
	}
	return scalar(value)
}

// scalar returns the text of a value, unless YAML has taken part of it for syntax.
func scalar(value *yaml.Node) (string, error) {
	switch {
	case value.Kind != yaml.ScalarNode || value.Anchor != "" || value.Style&yaml.TaggedStyle != 0:
		return "", errors.New("must be one plain value: put it in quotes if it starts with a symbol")
	case value.Tag == "!!null":
		return "", errors.New(`has no value: remove the line, or put the value in quotes if it is empty or starts with #`)
	case value.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0:
		return strings.TrimSuffix(value.Value, "\n"), nil
	}
	return value.Value, nil
}

// anchorName finds what follows a star in yaml's errors. It may be a password.
var anchorName = regexp.MustCompile(`unknown anchor '.*' referenced`)

// commonMistakes are the usual causes of a syntax error, which yaml's own words do not name.
var commonMistakes = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`(?m)^ *\t\s*[^\s#]`), "is indented with a tab: use spaces"},
	{regexp.MustCompile(`(?m)^[^#\n]*\x{a0}`), "has a no-break space: use a plain one"},
	{regexp.MustCompile("(?m)^```"), "is a Markdown fence: remove it"},
	{regexp.MustCompile(`(?m)^[\w-]+(:[^\s]| *=| +[^\s:])`), "is not name: value, with a colon and a space"},
}

func syntaxError(text []byte, err error) error {
	for _, mistake := range commonMistakes {
		if at := mistake.pattern.FindIndex(text); at != nil {
			return fmt.Errorf("not valid YAML: line %d %s", 1+bytes.Count(text[:at[0]], []byte("\n")), mistake.advice)
		}
	}
	cause := anchorName.ReplaceAllString(err.Error(), "a value that starts with * must be in quotes")
	return errors.New("not valid YAML: " + strings.TrimPrefix(cause, "yaml: "))
}

// parseYAML returns the root of the only document in text, or nil if there is none.
func parseYAML(text []byte) (root *yaml.Node, err error) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(text, err)
		case document.Content[0].Tag == "!!null": // An empty document is skipped.
		case root != nil:
			return nil, fmt.Errorf("line %d: a second YAML document starts here", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

func entries(mapping *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, value *yaml.Node) bool) {
		for i := 0; i+1 < len(mapping.Content); i += 2 {
			if !yield(mapping.Content[i], mapping.Content[i+1]) {
				return
			}
		}
	}
}
