package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Pair is a setting's name and its value as text.
type Pair struct{ Name, Value string }

// All returns what CONFIG GET can show, in Redis's notation. No secret is among it.
func (c *Config) All() []Pair {
	var pairs []Pair
	for _, s := range allSettings {
		if !isSecret(s.name) {
			pairs = append(pairs, Pair{s.name, s.show(c)})
		}
	}
	return append(pairs, c.readOnly()...)
}

// readOnly returns the settings of Redis that winnow does not have, but that tools ask about.
func (c *Config) readOnly() []Pair {
	databases := "16"
	if c.ClusterEnabled {
		databases = "1"
	}
	return []Pair{
		{"save", c.showSave()},
		{"databases", databases},
		{"maxmemory-policy", "noeviction"},
		{"notify-keyspace-events", ""},
		{"proto-max-bulk-len", showSize(64 << 20)},
	}
}

// With returns c changed by all of pairs, or else the error that CONFIG SET answers.
func (c *Config) With(pairs ...Pair) (*Config, error) {
	next := *c
	var seen []string
	for _, p := range pairs {
		name := strings.ToLower(p.Name)
		if find(name) == nil && !slices.ContainsFunc(c.readOnly(), func(r Pair) bool { return r.Name == name }) {
			return nil, fmt.Errorf("Unknown option or number of arguments for CONFIG SET - '%.128s'", p.Name)
		}
		if slices.Contains(seen, name) {
			return nil, setFailed(name, errors.New("duplicate parameter"))
		}
		seen = append(seen, name)
		if err := next.set(name, p.Value); err != nil {
			return nil, setFailed(name, err)
		}
	}
	if err := next.crossCheck(); err != nil {
		return nil, setFailed(seen[0], err)
	}
	return &next, nil
}

func (c *Config) set(name, text string) error {
	switch s := find(name); {
	case name == "dir":
		return errors.New("can't set protected config")
	case slices.Contains(c.readOnly(), Pair{name, strings.ToLower(text)}):
		return nil
	case name == "save":
		return c.setSave(text)
	case s == nil || !s.live:
		return errors.New("can't set immutable config")
	default:
		return s.parse(c, text)
	}
}

func setFailed(name string, cause error) error {
	return fmt.Errorf("CONFIG SET failed (possibly related to argument '%s') - %w", name, cause)
}
