package redisconf

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kballard/go-shellquote"

	"winnow/internal/resp"
)

const passwordName = "requirepass"

// ErrPassword marks options that seem to give a password which cannot be read. Going on would leave the server open.
var ErrPassword = errors.New("write it like --requirepass 'the password'")

func passwordError(place, cause string) error {
	return fmt.Errorf("%s: %s (%w)", place, cause, ErrPassword)
}

func mentionsPassword(text string) bool { return strings.Contains(strings.ToLower(text), passwordName) }

// takesSecret reports whether the word after an option is its value even if it starts with two dashes.
func takesSecret(name string) bool {
	return slices.Contains([]string{passwordName, "masterauth", "primaryauth", "group-secret"}, name)
}

// Options reads words like "--save 60 1 --appendonly yes". It also returns those that come before the first option.
func Options(words []string, source Source, place string) (directives []Directive, leading []string, err error) {
	for _, word := range words {
		var last *Directive
		if len(directives) > 0 {
			last = &directives[len(directives)-1]
		}
		isSecret := last != nil && len(last.Args) == 0 && takesSecret(last.Name)
		switch {
		case strings.HasPrefix(word, "--") && !isSecret:
			d, err := option(word[2:], source, place)
			if err != nil {
				return nil, nil, err
			}
			directives = append(directives, d)
		case !isSecret && isMangledPassword(word, last):
			return nil, nil, passwordError(place, "it names the password in a form that winnow cannot read")
		case last == nil:
			leading = append(leading, word)
		default:
			last.Args = append(last.Args, word)
		}
	}
	return directives, leading, checkPassword(directives)
}

// isMangledPassword reports whether word is --requirepass with too few dashes. A user's rule may name anything.
func isMangledPassword(word string, last *Directive) bool {
	return (last == nil || last.Name != "user") && strings.HasPrefix(strings.ToLower(strings.TrimLeft(word, "-–— ")), passwordName) &&
		(last == nil || len(last.Args) > 0 || strings.HasPrefix(word, "-"))
}

// option reads what follows the dashes: "name", "name=value", or a whole line, as a Compose list may give it.
func option(text string, source Source, place string) (Directive, error) {
	name, value, joined := strings.Cut(text, "=")
	words := []string{name, value}
	if !joined || strings.ContainsAny(name, " \t\n") {
		var ok bool
		words, ok = resp.SplitWords(strings.ReplaceAll(text, "\n", " "))
		if !ok && mentionsPassword(text) {
			return Directive{}, passwordError(place, errQuotes.Error())
		}
		if !ok {
			return Directive{}, fmt.Errorf("%s: %w", place, errQuotes)
		}
	}
	if len(words) == 0 {
		words = []string{""}
	}
	return Directive{strings.ToLower(words[0]), words[1:], source, place}, nil
}

func checkPassword(directives []Directive) error {
	for _, d := range directives {
		switch {
		case d.Name != passwordName:
		case len(d.Args) == 0:
			return passwordError(d.Place, "--requirepass has no password after it")
		case len(d.Args) > 1:
			return passwordError(d.Place, "--requirepass has more than one word after it")
		}
	}
	return nil
}

// SplitVariable splits a variable such as REDIS_ARGS into words as a shell would, but expands nothing.
// If its quotes do not pair up they are plain characters, as they always are in Redis Stack's image.
func SplitVariable(name, text string) ([]string, error) {
	words, err := shellquote.Split(strings.TrimSpace(text))
	if err == nil && len(words) == 1 && strings.Contains(words[0], " ") && !strings.HasPrefix(text, "-") {
		// A Compose list or an env file passes REDIS_ARGS="--requirepass x" on with its quotes.
		words, err = shellquote.Split(words[0])
	}
	switch {
	case err == nil:
		return words, nil
	case mentionsPassword(text):
		return nil, passwordError(name, "a quote is left open, or a backslash ends it")
	}
	return strings.Fields(text), nil
}

// IsRedisOnly reports whether words, which start with an option, have something that Redis
// takes and winnow's own flags do not: another directive, or several words for one.
func IsRedisOnly(words []string, settings Settings) bool {
	for len(words) > 0 && strings.HasPrefix(words[0], "--") {
		name, _, joined := strings.Cut(strings.ToLower(words[0][2:]), "=")
		words = words[1:]
		if strings.Contains(name, " ") || !settings.Has(name) && isKnown(name) {
			return true
		}
		if !joined && len(words) > 0 {
			words = words[1:] // A flag takes the next word, whatever it is.
		}
		if len(words) > 0 && !strings.HasPrefix(words[0], "--") {
			return slices.Contains(takeSeveralWords, name)
		}
	}
	return false
}
