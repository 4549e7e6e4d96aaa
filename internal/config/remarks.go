package config

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/rs/zerolog"
)

// Remarks tell of what was given to the server and is not obeyed as its author may expect.
type Remarks struct {
	warnings []string
	noEffect []string // names of Redis's directives
}

func (r *Remarks) warn(format string, args ...any) {
	r.warnings = append(r.warnings, fmt.Sprintf(format, args...))
}

// Log writes the remarks to w, in the format and at the level that settings give.
func (r *Remarks) Log(w io.Writer, settings map[string]string) error {
	// Parsing all the settings would read requirepass-file, which may be a pipe that can be read only once.
	c, err := Parse(map[string]string{"loglevel": settings["loglevel"], "logformat": settings["logformat"]})
	if err != nil || c.LogLevel > zerolog.WarnLevel {
		return err
	}
	logger := c.Logger(w)
	if len(r.noEffect) > 0 && c.LogLevel <= zerolog.InfoLevel {
		logger.Info().Msg("these directives of Redis's have no effect here: " + strings.Join(slices.Sorted(slices.Values(r.noEffect)), ", "))
	}
	for _, warning := range r.warnings {
		logger.Warn().Msg(warning)
	}
	return nil
}

// unreadPasswordVariables look as if they set the password, and do not. Clients'
// programs often read them too, so they draw a warning and are not obeyed.
var unreadPasswordVariables = []struct{ name, setting string }{
	{"REDIS_PASSWORD", passwordName},
	{"WINNOW_PASSWORD", passwordName},
	{"REDIS_PASSWORD_FILE", passwordFileName},
	{"WINNOW_PASSWORD_FILE", passwordFileName},
}

func (r *Remarks) warnOfUnreadPasswords() {
	for _, v := range unreadPasswordVariables {
		if os.Getenv(v.name) != "" {
			r.warn("%s is not read, so the server has no password: set %s, or %s in config.yaml", v.name, variableName(v.setting), v.setting)
		}
	}
}
