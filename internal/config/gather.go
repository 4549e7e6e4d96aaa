package config

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"
)

const (
	fileFlag    = "config"
	defaultFile = "config.yaml"
)

// AddFlags adds --config and a flag for each setting.
func AddFlags(flags *pflag.FlagSet) {
	flags.String(fileFlag, "", "`file` of settings (default ./"+defaultFile+", if there is one)")
	for _, s := range allSettings {
		if !s.inFileOnly() {
			flags.String(s.name, s.fallback, s.help)
		}
	}
}

// ownChoices returns the text of every setting: from its flag, else its variable, else the file, else the default.
func ownChoices(flags *pflag.FlagSet) (map[string]choice, error) {
	if err := checkVariables(); err != nil {
		return nil, err
	}
	l, err := newLayers(flags)
	if err != nil {
		return nil, err
	}
	chosen := map[string]choice{}
	for i := range allSettings {
		s := &allSettings[i]
		if chosen[s.name], err = l.choose(s); err != nil {
			return nil, err
		}
	}
	return chosen, nil
}

// layers are the places that a setting can come from.
type layers struct {
	viper *viper.Viper
	flags *pflag.FlagSet
	path  string
	file  map[string]entry
}

func newLayers(flags *pflag.FlagSet) (*layers, error) {
	l := &layers{viper: viper.New(), flags: flags, path: filePath(flags)}
	if l.path == "" {
		return l, nil
	}
	var err error
	if l.file, err = readFile(l.path); err != nil {
		return nil, err
	}
	texts := map[string]any{}
	for name, e := range l.file {
		texts[name] = e.text
	}
	return l, l.viper.MergeConfigMap(texts)
}

func filePath(flags *pflag.FlagSet) string {
	flag, _ := flags.GetString(fileFlag) // It fails for a subcommand that has no such flag.
	if path := cmp.Or(flag, os.Getenv(variableName(fileFlag))); path != "" {
		return path
	}
	if _, err := os.Lstat(defaultFile); err != nil {
		return ""
	}
	return defaultFile
}

// choose tells viper where s is given, and returns what wins.
func (l *layers) choose(s *setting) (choice, error) {
	l.viper.SetDefault(s.name, s.fallback)
	c := choice{source: s.name}
	if e, ok := l.file[s.name]; ok {
		c = choice{source: fmt.Sprintf("%s: line %d: %s", l.path, e.line, s.name), rank: byFile}
	}
	if variable := variableName(s.name); isSetting(os.Getenv(variable), s) {
		c = choice{source: variable, rank: byVariable}
		if err := l.viper.BindEnv(s.name, variable); err != nil {
			return c, err
		}
	}
	if l.flags.Changed(s.name) {
		c = choice{source: "--" + s.name, rank: byFlag}
		if err := l.viper.BindPFlag(s.name, l.flags.Lookup(s.name)); err != nil {
			return c, err
		}
	}
	c.text = l.viper.GetString(s.name)
	return c, nil
}

// isSetting reports whether a variable's text is meant for s. Kubernetes and
// container links announce a service named winnow as WINNOW_PORT=tcp://host:port.
func isSetting(text string, s *setting) bool {
	link := strings.HasSuffix(s.name, "port") && strings.HasPrefix(text, "tcp://")
	return text != "" && !link
}

// checkVariables refuses a misspelt variable, which could leave a server
// without its password. Other names belong to container links or to the user.
func checkVariables() error {
	for _, pair := range os.Environ() {
		name, text, _ := strings.Cut(pair, "=")
		rest, ours := strings.CutPrefix(name, variablePrefix)
		s := closestSetting(rest)
		if !ours || s == nil || !isSetting(text, s) {
			continue
		}
		switch {
		case s.inFileOnly():
			return fmt.Errorf("%s is set, but %s can only be given in the file of settings", name, s.name)
		case name != variableName(s.name):
			return fmt.Errorf("unknown variable %s: did you mean %s?", name, variableName(s.name))
		}
	}
	return nil
}
