package acl

import (
	"errors"
	"fmt"
	"strings"
)

// ReadDirectives returns the users of Redis's user directives, given one to a line, and changes nothing.
// The lines were gathered from several places, so an error names the user and not the line.
func (d *Directory) ReadDirectives(lines string) (*Users, error) {
	for line := range strings.Lines(lines) {
		words := splitWords(line)
		if len(words) < 2 {
			return nil, errors.New("a user directive needs a name")
		}
		if _, err := (editor{catalog: d.catalog}).readUser(words); err != nil {
			return nil, fmt.Errorf("the directive for the user %.128q: %w", words[1], err)
		}
	}
	return Parse(d.catalog, lines)
}
