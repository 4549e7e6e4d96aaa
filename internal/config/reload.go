package config

import (
	"errors"
	"maps"
	"os"
)

// A Change is a setting that is given differently now than when the settings were last read.
type Change struct {
	Name string
	// Value is empty for a secret.
	Value string
	// NeedsRestart says that it has not been applied.
	NeedsRestart bool
}

// Reparse is Parse for a server that is running with settings that were read as last.
// A secret that came from a pipe cannot be read again, and is kept.
func Reparse(settings map[string]string, last *Config) (*Config, error) {
	settings = maps.Clone(settings)
	passwordFile, secretFile := settings[passwordFileName], settings[groupSecretFileName]
	if passwordFile == last.passwordFile && IsPipe(passwordFile) {
		delete(settings, passwordFileName)
		settings[passwordName] = last.Password
	}
	if secretFile == last.Group.secretFile && IsPipe(secretFile) {
		delete(settings, groupSecretFileName)
		settings[groupSecretName] = last.Group.Secret
	}
	c, err := Parse(settings)
	if err != nil {
		return nil, err
	}
	c.passwordFile = passwordFile
	c.Group.secretFile = secretFile
	return c, nil
}

// IsPipe reports whether path is a pipe or a device, whose contents can be read only once.
func IsPipe(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// Reloaded returns c with the settings that differ between two readings, as far
// as they can change while the server runs. One that is the same in both keeps
// whatever CONFIG SET has made it.
func (c *Config) Reloaded(before, after *Config) (*Config, []Change, error) {
	next := *c
	var changes []Change
	var err error
	for i := range allSettings {
		s := &allSettings[i]
		value := s.show(after)
		if value == s.show(before) {
			continue
		}
		change := Change{Name: s.name, Value: value}
		switch {
		case s.name == templatesName:
			next.Templates = after.Templates
		case s.name == passwordFileName:
			next.passwordFile = after.passwordFile
		case s.live:
			err = errors.Join(err, s.parse(&next, value))
		default:
			change.NeedsRestart = true
		}
		if isSecret(s.name) {
			change.Value = ""
		}
		changes = append(changes, change)
	}
	if after.UserLines != before.UserLines {
		changes = append(changes, Change{Name: usersName, NeedsRestart: true})
	}
	return &next, changes, errors.Join(err, next.crossCheck())
}
