package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"winnow/internal/quantity"
)

// A Template sizes the filters that a first add makes under a prefix. A zero field was not given.
type Template struct {
	Prefix   string
	Error    float64
	Capacity uint64
	Window   time.Duration
	Expire   time.Duration
	// ExpireIdle, which is written "expire: idle", has a window filter deleted once it has forgotten its last item.
	ExpireIdle bool
}

// Template returns the template with the longest prefix of key, or nil.
func (c *Config) Template(key []byte) *Template {
	for i := range c.Templates {
		t := &c.Templates[i]
		if len(key) >= len(t.Prefix) && string(key[:len(t.Prefix)]) == t.Prefix {
			return t
		}
	}
	return nil
}

var templatesField = field{
	parse: func(c *Config, text string) (err error) {
		c.Templates, err = parseTemplates(text)
		return err
	},
	show: func(c *Config) string {
		shown := make([]string, len(c.Templates))
		for i, t := range c.Templates {
			shown[i] = t.String()
		}
		return "[" + strings.Join(shown, ", ") + "]"
	},
}

func parseTemplates(text string) ([]Template, error) {
	list, err := parseYAML([]byte(text))
	if err != nil || list == nil {
		return nil, err
	}
	if list.Kind != yaml.SequenceNode {
		return nil, errors.New("must be a list, with a dash before each entry")
	}
	var templates []Template
	for i, node := range list.Content {
		t, err := parseTemplate(node)
		if err == nil && slices.ContainsFunc(templates, func(u Template) bool { return u.Prefix == t.Prefix }) {
			err = fmt.Errorf("prefix %s is given twice", quote(t.Prefix))
		}
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		}
		templates = append(templates, t)
	}
	slices.SortStableFunc(templates, func(a, b Template) int { return len(b.Prefix) - len(a.Prefix) })
	return templates, nil
}

func parseTemplate(node *yaml.Node) (t Template, err error) {
	if node.Kind != yaml.MappingNode {
		return t, errors.New("must have a prefix and any of error, capacity, window and expire")
	}
	given := map[string]bool{}
	for key, value := range entries(node) {
		name := settingName(key.Value)
		if given[name] {
			return t, fmt.Errorf("%s is given twice", name)
		}
		given[name] = true
		text, err := scalar(value)
		if err != nil {
			return t, fmt.Errorf("%s %w", quote(name), err)
		}
		if err := t.set(name, text); err != nil {
			return t, fmt.Errorf("%s is %s: %w", quote(name), quote(text), err)
		}
	}
	if !given["prefix"] {
		return t, errors.New(`has no prefix (write prefix: "" to match every key)`)
	}
	if t.ExpireIdle && t.Window == 0 {
		return t, errors.New(`has "expire: idle" but no window, which says how long a filter may be idle`)
	}
	return t, nil
}

func (t *Template) set(name, text string) (err error) {
	switch name {
	case "prefix":
		t.Prefix = text
	case "error":
		t.Error, err = quantity.Rate(text)
	case "capacity":
		t.Capacity, err = quantity.Capacity(text)
	case "window":
		t.Window, err = ParseSpan(text)
	case "expire":
		err = t.setExpire(text)
	default:
		err = errors.New("a template takes only prefix, error, capacity, window and expire")
	}
	return err
}

func (t *Template) setExpire(text string) (err error) {
	if strings.EqualFold(strings.TrimSpace(text), "idle") {
		t.ExpireIdle = true
		return nil
	}
	t.Expire, err = ParseSpan(text)
	if err != nil {
		return fmt.Errorf("%w, or idle", err)
	}
	return nil
}

// ParseSpan reads a duration that is not zero, written as in the settings.
func ParseSpan(text string) (time.Duration, error) {
	d, err := parseDuration(strings.TrimSpace(text))
	if err != nil || d == 0 {
		return 0, errors.New("must be a duration from a millisecond to 68 years, like 90s, 24h or 7d")
	}
	return d, nil
}

// String returns the template as one line of YAML.
func (t Template) String() string {
	text := fmt.Sprintf("{prefix: %q", t.Prefix)
	if t.Error != 0 {
		text += ", error: " + showRate(t.Error)
	}
	if t.Capacity != 0 {
		text += fmt.Sprint(", capacity: ", t.Capacity)
	}
	if t.Window != 0 {
		text += ", window: " + t.Window.String()
	}
	if t.Expire != 0 {
		text += ", expire: " + t.Expire.String()
	}
	if t.ExpireIdle {
		text += ", expire: idle"
	}
	return text + "}"
}
