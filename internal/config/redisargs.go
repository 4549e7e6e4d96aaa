package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/kballard/go-shellquote"
	"github.com/rs/zerolog"
)

// This file deals with the variables that give a password to Redis's container
// images. Someone who swaps the image and keeps the variables must not be left
// with a server that is open to all, without a word.

const (
	redisArgsVariable = "REDIS_ARGS"
	passwordOption    = "--" + passwordName
)

// unreadPasswordVariables look as if they set the password, and do not. Clients'
// programs often read them too, so they draw a warning and are not obeyed.
var unreadPasswordVariables = []struct{ name, setting string }{
	{"REDIS_PASSWORD", passwordName},
	{"WINNOW_PASSWORD", passwordName},
	{"REDIS_PASSWORD_FILE", passwordFileName},
	{"WINNOW_PASSWORD_FILE", passwordFileName},
}

// redisArgs is what winnow takes from REDIS_ARGS, in which the Redis Stack image is given options for redis-server.
type redisArgs struct {
	password string
	unread   bool // The variable holds something besides the password.
}

// parseRedisArgs fails only if text may hold a password that it cannot read.
// Its errors quote nothing, since any part of text may be that password.
func parseRedisArgs(text string) (redisArgs, error) {
	words, err := splitOptions(text)
	if err != nil {
		if mentionsPassword(text) {
			return redisArgs{}, errors.New("a quote is left open, or a backslash ends it")
		}
		return redisArgs{unread: true}, nil
	}
	var args redisArgs
	for len(words) > 0 {
		option := words[0]
		words = words[1:]
		name, password, joined := strings.Cut(option, "=")
		if !strings.EqualFold(name, passwordOption) {
			if isOption(option) && mentionsPassword(option) {
				return redisArgs{}, errors.New("it names the password in a form that winnow cannot read")
			}
			args.unread = true
			continue
		}
		if !joined {
			if len(words) == 0 {
				return redisArgs{}, errors.New(passwordOption + " has no password after it")
			}
			password = words[0]
			words = words[1:]
		}
		if len(words) > 0 && !isOption(words[0]) {
			return redisArgs{}, errors.New(passwordOption + " has more than one word after it: put the password in quotes")
		}
		args.password = password // As in Redis, the last one wins.
	}
	return args, nil
}

// splitOptions splits text into words as a shell would, but expands nothing.
func splitOptions(text string) ([]string, error) {
	words, err := shellquote.Split(strings.TrimSpace(text))
	if err == nil && len(words) == 1 && strings.Contains(words[0], " ") && !strings.HasPrefix(text, "-") {
		// A Compose list or an env file passes REDIS_ARGS="--requirepass x" on with its quotes.
		return shellquote.Split(words[0])
	}
	return words, err
}

func isOption(word string) bool { return strings.HasPrefix(word, "-") }

func mentionsPassword(text string) bool { return strings.Contains(strings.ToLower(text), passwordName) }

func hasPassword(settings map[string]string) bool {
	return settings[passwordName] != "" || settings[passwordFileName] != ""
}

// takeRedisPassword puts the password of REDIS_ARGS in settings, unless they have one. An empty
// requirepass does not count as one: the shipped config.yaml has it, and must not open the server.
func takeRedisPassword(settings map[string]string) error {
	if hasPassword(settings) {
		return nil
	}
	args, err := parseRedisArgs(os.Getenv(redisArgsVariable))
	if err != nil {
		return fmt.Errorf("%s: %w (write it like %s 'the password')", redisArgsVariable, err, passwordOption)
	}
	settings[passwordName] = args.password
	return nil
}

// WarnOfUnreadVariables logs to w, in the format and at the level that settings
// give, each variable that seems meant for the server and had no effect on them.
func WarnOfUnreadVariables(w io.Writer, settings map[string]string) error {
	// Parsing all the settings would read requirepass-file, which may be a pipe that can be read only once.
	c, err := Parse(map[string]string{"loglevel": settings["loglevel"], "logformat": settings["logformat"]})
	if err != nil || c.LogLevel > zerolog.WarnLevel {
		return err
	}
	logger := c.Logger(w)
	for _, warning := range unreadVariables(settings) {
		logger.Warn().Msg(warning)
	}
	return nil
}

func unreadVariables(settings map[string]string) (warnings []string) {
	args, err := parseRedisArgs(os.Getenv(redisArgsVariable))
	if args.unread {
		warnings = append(warnings, redisArgsVariable+" is read only for "+passwordOption+
			": give its other options as winnow's own settings, such as WINNOW_MAXMEMORY")
	}
	if err != nil || args.password != "" && args.password != settings[passwordName] {
		warnings = append(warnings, "the password in "+redisArgsVariable+" is not used, because winnow's own settings give one")
	}
	if hasPassword(settings) {
		return warnings
	}
	for _, v := range unreadPasswordVariables {
		if os.Getenv(v.name) != "" {
			warnings = append(warnings, fmt.Sprintf("%s is not read, so the server has no password: set %s, or %s in config.yaml",
				v.name, variableName(v.setting), v.setting))
		}
	}
	return warnings
}
