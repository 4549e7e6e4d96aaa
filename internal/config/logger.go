package config

import (
	"io"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/oneline"
)

var (
	levelNames = []string{"debug", "verbose", "notice", "warning", "nothing"}
	levels     = map[string]zerolog.Level{
		"debug": zerolog.DebugLevel, "verbose": zerolog.DebugLevel, "notice": zerolog.InfoLevel,
		"warning": zerolog.WarnLevel, "error": zerolog.ErrorLevel, "nothing": zerolog.Disabled,
	}
	levelAliases = map[string]string{"trace": "debug", "info": "notice", "warn": "warning", "disabled": "nothing"}
)

var levelField = field{
	parse: func(c *Config, text string) error {
		name := strings.ToLower(strings.TrimSpace(text))
		if redisName, ok := levelAliases[name]; ok {
			name = redisName
		}
		level, ok := levels[name]
		if !ok {
			return notAmong(levelNames)
		}
		c.LogLevel = level
		c.levelName = name
		return nil
	},
	show: func(c *Config) string { return c.levelName },
}

var formatNames = []string{"text", "json"}

var formatField = plain(func(c *Config) *string { return &c.LogFormat },
	func(text string) (string, error) {
		i, err := choose(text, formatNames)
		return formatNames[i], err
	}, same, "")

// Logger returns a logger that writes one line to w for each event, in
// LogFormat. It drops nothing: LogLevel can change, so the caller applies it.
func (c *Config) Logger(w io.Writer) zerolog.Logger {
	w = zerolog.SyncWriter(w)
	if c.LogFormat == "text" {
		w = zerolog.ConsoleWriter{Out: lineWriter{w}, NoColor: true, TimeFormat: time.RFC3339}
	}
	return zerolog.New(w).Level(zerolog.TraceLevel).With().Timestamp().Logger()
}

// A lineWriter keeps each write to one line. ConsoleWriter prints messages and
// field names as they are, so a key with a line break could forge an event.
type lineWriter struct{ w io.Writer }

func (l lineWriter) Write(event []byte) (int, error) {
	_, err := io.WriteString(l.w, oneline.Escape(strings.TrimSuffix(string(event), "\n"))+"\n")
	return len(event), err
}
