package config

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"winnow/internal/quantity"
)

// A field moves one kind of value between text and a Config. CONFIG SET sends
// its errors to clients, so they are in Redis's words where Redis has any.
type field struct {
	parse   func(c *Config, text string) error
	show    func(c *Config) string
	example string
}

// plain makes the field of a value that depends on nothing but its text. The function at returns the value's place in a Config.
func plain[T any](at func(*Config) *T, parse func(string) (T, error), show func(T) string, example string) field {
	return field{
		parse: func(c *Config, text string) (err error) {
			*at(c), err = parse(strings.TrimSpace(text))
			return err
		},
		show:    func(c *Config) string { return show(*at(c)) },
		example: example,
	}
}

// verbatim makes the field of a text that is kept exactly as it was given, spaces included.
func verbatim(at func(*Config) *string) field {
	return field{
		parse: func(c *Config, text string) error {
			*at(c) = text
			return nil
		},
		show: func(c *Config) string { return *at(c) },
	}
}

func same(text string) string { return text }

func boolean(at func(*Config) *bool) field {
	return plain(at, parseBool, func(on bool) string {
		if on {
			return "yes"
		}
		return "no"
	}, "")
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "yes", "true", "on", "1":
		return true, nil
	case "no", "false", "off", "0":
		return false, nil
	}
	return false, errors.New("argument must be 'yes' or 'no'")
}

var errNotInteger = errors.New("argument couldn't be parsed into an integer")

func outOfRange(least, most int64) error {
	return fmt.Errorf("argument must be between %d and %d inclusive", least, most)
}

func parseInteger(text string, least, most int64) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	switch {
	case err != nil:
		return 0, errNotInteger
	case n < least || n > most:
		return 0, outOfRange(least, most)
	}
	return n, nil
}

func integer(at func(*Config) *int, least, most int64) field {
	return plain(at, func(text string) (int, error) {
		n, err := parseInteger(text, least, most)
		return int(min(n, math.MaxInt)), err
	}, strconv.Itoa, "")
}

func invalid(name string) error { return fmt.Errorf("Invalid value for `%s`", name) }

// filterInteger is the field of a whole number among RedisBloom's settings.
func filterInteger[T uint32 | uint64](name string, at func(*Config) *T, least, most T) field {
	return plain(at, func(text string) (T, error) {
		digits, negative := strings.CutPrefix(text, "-")
		n, err := quantity.Count(digits)
		switch {
		case err != nil:
			return 0, invalid(name)
		case negative || n < uint64(least) || n > uint64(most):
			return 0, fmt.Errorf("Value for `%s` must be in the range [%d, %d]", name, least, most)
		}
		return T(n), nil
	}, func(n T) string { return strconv.FormatUint(uint64(n), 10) }, "")
}

func rate(name string, at func(*Config) *float64) field {
	return plain(at, func(text string) (float64, error) {
		r, err := quantity.Rate(text)
		switch {
		case errors.Is(err, quantity.ErrRateRange):
			return 0, fmt.Errorf("Value for `%s` must be in the range (0.000000, 1.000000)", name)
		case errors.Is(err, quantity.ErrRateTiny):
			return 0, fmt.Errorf("Value for `%s` must be at least %g", name, quantity.MinRate)
		case err != nil:
			return 0, invalid(name)
		}
		return r, nil
	}, showRate, "0.01 or 1%")
}

func showRate(r float64) string { return strconv.FormatFloat(r, 'g', -1, 64) }

const maxSeconds = math.MaxInt32

func duration(at func(*Config) *time.Duration) field {
	return plain(at, parseDuration, showSeconds, "90, 90s, 5m, 24h or 7d")
}

var secondsOrDays = regexp.MustCompile(`^(-?[0-9]+(?:\.[0-9]+)?)(d?)$`)

// parseDuration reads a Go duration, a number of days, or a bare number of seconds.
func parseDuration(text string) (time.Duration, error) {
	text = strings.ToLower(text)
	d, err := time.ParseDuration(text)
	seconds := d.Seconds()
	if m := secondsOrDays.FindStringSubmatch(text); m != nil {
		seconds, err = strconv.ParseFloat(m[1], 64)
		if m[2] != "" {
			seconds *= 24 * 60 * 60
		}
	}
	switch {
	case err != nil:
		return 0, errNotInteger
	case seconds < 0 || seconds > maxSeconds:
		return 0, outOfRange(0, maxSeconds)
	case seconds > 0 && seconds < 0.001:
		return 0, errors.New("argument must be 0 or at least a millisecond")
	}
	return time.Duration(math.Round(seconds*1000)) * time.Millisecond, nil
}

func showSeconds(d time.Duration) string {
	return strconv.FormatFloat(float64(d.Milliseconds())/1000, 'f', -1, 64)
}

// scriptTimeField has no value for "never", since a script that did not end would keep the server from stopping.
var scriptTimeField = plain(func(c *Config) *time.Duration { return &c.ScriptTimeLimit },
	func(text string) (time.Duration, error) {
		d, err := parseDuration(text)
		if err == nil && d == 0 {
			return 0, errors.New("argument must be at least a millisecond")
		}
		return d, err
	}, showSeconds, "5, 500ms or 1m")

var slowlogField = plain(func(c *Config) *time.Duration { return &c.SlowlogThreshold },
	func(text string) (time.Duration, error) {
		n, err := parseInteger(text, -1, math.MaxInt64)
		// Past 292 years a Duration would wrap.
		return time.Duration(min(n, math.MaxInt64/1000)) * time.Microsecond, err
	},
	func(d time.Duration) string { return strconv.FormatInt(d.Microseconds(), 10) }, "")

// choose returns the position of text among names, in any letter case.
func choose(text string, names []string) (int, error) {
	i := slices.Index(names, strings.ToLower(text))
	if i < 0 {
		return 0, notAmong(names)
	}
	return i, nil
}

func notAmong(names []string) error {
	return errors.New("argument(s) must be one of the following: " + strings.Join(names, ", "))
}

var fsyncNames = []string{FsyncEverysec: "everysec", FsyncAlways: "always", FsyncNo: "no"}

var fsyncField = plain(func(c *Config) *Fsync { return &c.AppendFsync },
	func(text string) (Fsync, error) {
		i, err := choose(text, fsyncNames)
		return Fsync(i), err
	}, Fsync.String, "")

// either is a choice between two words, of which the second means true.
func either(at func(*Config) *bool, first, second string) field {
	return plain(at,
		func(text string) (bool, error) {
			i, err := choose(text, []string{first, second})
			return i == 1, err
		},
		func(isSecond bool) string {
			if isSecond {
				return second
			}
			return first
		}, "")
}

var layoutField = either(func(c *Config) *bool { return &c.RedisLayout }, "winnow", "redis")

var dirField = plain(func(c *Config) *string { return &c.Dir },
	func(text string) (string, error) {
		if text == "" {
			return "", errors.New("argument must name a directory")
		}
		return text, nil
	},
	func(dir string) string {
		if whole, err := filepath.Abs(dir); err == nil {
			return whole
		}
		return dir
	}, "")

// fileName makes the field of a name within dir.
func fileName(at func(*Config) *string) field {
	return plain(at, func(text string) (string, error) {
		if text == "" || text == "." || text == ".." || strings.ContainsAny(text, `/\`) {
			return "", errors.New("argument must be a file's name, not a path")
		}
		return text, nil
	}, same, "")
}

var socketPermField = plain(func(c *Config) *fs.FileMode { return &c.UnixSocketPerm },
	func(text string) (fs.FileMode, error) {
		mode, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 9)
		if err != nil {
			return 0, errors.New("argument must be an octal number from 0 to 777")
		}
		return fs.FileMode(mode), nil
	},
	func(mode fs.FileMode) string { return strconv.FormatUint(uint64(mode), 8) }, "700 or 770")

var metricsField = plain(func(c *Config) *string { return &c.MetricsAddr },
	func(text string) (string, error) {
		if text == "" {
			return "", nil
		}
		_, port, err := net.SplitHostPort(text)
		if err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
		if err != nil {
			return "", errors.New("argument must be host:port")
		}
		return text, nil
	}, same, "127.0.0.1:9121 or :9121")
