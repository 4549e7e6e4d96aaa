package redisconf

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// Settings tells which settings winnow has.
type Settings interface {
	Has(name string) bool
	// Closest returns the setting or candidate of which name looks like a misspelling, or "".
	Closest(name string, candidates []string) string
}

// A Value is the text for one of winnow's settings, and the directive that gave it last.
type Value struct {
	Text string
	From Directive
}

// A Translation is what directives mean to winnow.
type Translation struct {
	Values    map[string]Value // by the name of the setting
	Users     string           // the user directives, as the text of an aclfile
	Daemonize *Directive       // the one that asks for it, unless a later one takes it back
	NodesFile string           // the last cluster-config-file, or Redis's default
	NoEffect  []string         // the names of the directives that change nothing, each once
	Warnings  []string
}

type translator struct {
	Translation
	settings     Settings
	lacking      map[string]Directive // the last of each name that has a caveat
	moduleValues map[string]Value
	userPlaces   map[string]string
	userLines    []string
}

// Translate turns directives into settings, whose values it does not check. As in Redis
// the last one of a name wins, but for save and user, which add up.
func Translate(directives []Directive, settings Settings) (Translation, error) {
	t := translator{
		Translation: Translation{Values: map[string]Value{}, NodesFile: "nodes.conf"},
		settings:    settings, lacking: map[string]Directive{}, moduleValues: map[string]Value{}, userPlaces: map[string]string{},
	}
	for _, d := range directives {
		d.Name = cmp.Or(otherNames[d.Name], d.Name)
		if err := t.take(d); err != nil {
			return Translation{}, err
		}
	}
	// A directive beats the module's argument, wherever it stands.
	maps.Copy(t.moduleValues, t.Values)
	t.Values = t.moduleValues
	t.resolvePaths()
	t.Users = strings.Join(t.userLines, "")
	if err := t.judgeCaveats(); err != nil {
		return Translation{}, err
	}
	t.NoEffect = slices.Compact(slices.Sorted(slices.Values(t.NoEffect)))
	t.Warnings = slices.Compact(slices.Sorted(slices.Values(t.Warnings)))
	return t.Translation, nil
}

func (t *translator) take(d Directive) error {
	_, hasCaveat := caveats[d.Name]
	shared := t.settings.Has(d.Name)
	switch {
	case !shared && (!isKnown(d.Name) || t.isMisspeltSetting(d.Name)):
		return t.unknown(d)
	case len(d.Args) != 1 && !slices.Contains(takeSeveralWords, d.Name) && (shared || !inTuningFamily(d.Name)):
		return wrongCount(d)
	case shared:
		return t.set(d)
	case hasCaveat:
		t.lacking[d.Name] = d
	case d.Name == "save":
		return t.save(d)
	case d.Name == "user":
		return t.user(d)
	case d.Name == "loadmodule":
		return t.loadModule(d)
	case d.Name == "daemonize":
		t.daemonize(d)
	case d.Name == "cluster-config-file" && len(d.Args) == 1:
		t.NodesFile = d.Args[0]
		t.NoEffect = append(t.NoEffect, d.Name)
	default:
		t.NoEffect = append(t.NoEffect, d.Name)
	}
	return nil
}

// isMisspeltSetting keeps "cluster-enable yes" from passing as one of a family that has no effect.
func (t *translator) isMisspeltSetting(name string) bool {
	return inTuningFamily(name) && t.settings.Closest(name, nil) != ""
}

func wrongCount(d Directive) error {
	switch {
	case len(d.Args) == 0:
		return d.errorf("%s has no value", d.Name)
	case slices.ContainsFunc(d.Args[1:], func(word string) bool { return strings.HasPrefix(word, "#") }):
		return d.errorf("%s has more than one word after it: a comment needs a line of its own", d.Name)
	}
	return d.errorf("%s has more than one word after it: put a value with spaces in quotes", d.Name)
}

// unknown stops the start, as Redis does, since a misspelt directive may be the one that closes the server.
// In a variable, which may have been written for another program, only what looks like a misspelling does.
func (t *translator) unknown(d Directive) error {
	shown := "whose name is not a plain word"
	if isName(d.Name) {
		shown = d.Name
	}
	candidates := slices.Concat(slices.Sorted(maps.Keys(caveats)), takeSeveralWords, []string{"include"})
	if meant := t.settings.Closest(d.Name, candidates); meant != "" {
		return d.errorf("unknown directive %s: did you mean %s?", shown, meant)
	}
	if d.Source != Variable || mentionsPassword(d.Name) {
		return d.errorf("unknown directive %s: remove it if the server is safe without it", shown)
	}
	t.warn(d, "unknown directive %s is not read", shown)
	return nil
}

func (t *translator) warn(d Directive, format string, args ...any) {
	t.Warnings = append(t.Warnings, d.errorf(format, args...).Error())
}

func (t *translator) set(d Directive) error {
	text := strings.Join(d.Args, " ")
	last := t.Values[d.Name]
	switch {
	case d.Name == "bind" && text == "":
		return d.errorf("bind names no address: to serve only a Unix socket, write port 0")
	case d.Name == "dir":
		text = within(last.Text, text)
	case d.Name == passwordName && text == "" && last.Text != "" && last.From.Source == Variable && d.Source == CommandLine:
		return nil // This is "$PASSWORD" with nothing in it, sooner than a wish to open the server.
	}
	t.Values[d.Name] = Value{text, d}
	return nil
}

// save adds its pairs to the earlier ones. With none, it drops those.
func (t *translator) save(d Directive) error {
	const setting, never = "snapshot-interval", "0"
	words := strings.Fields(strings.Trim(strings.Join(d.Args, " "), `"'`))
	if len(words)%2 != 0 {
		return d.errorf(`save takes pairs of seconds and changes, or ""`)
	}
	earlier := t.Values[setting]
	if len(words) > 0 && earlier.From.Name == d.Name && earlier.Text != never {
		words = slices.Insert(words, 0, earlier.Text)
	}
	text := cmp.Or(strings.Join(words, " "), never)
	if len(text) > maxSaveText {
		return d.errorf("the pairs of save take more than %d characters", maxSaveText)
	}
	t.Values[setting] = Value{text, d}
	return nil
}

const maxSaveText = 4096

// user writes the directive as a line of an aclfile. That has no quotes, so passwords become their hashes.
func (t *translator) user(d Directive) error {
	if len(d.Args) == 0 {
		return d.errorf("user has no name")
	}
	words := slices.Clone(d.Args)
	for i, word := range words {
		switch {
		case i > 0 && strings.HasPrefix(word, ">"):
			words[i] = fmt.Sprintf("#%x", sha256.Sum256([]byte(word[1:])))
		case i > 0 && strings.HasPrefix(word, "<"):
			words[i] = fmt.Sprintf("!%x", sha256.Sum256([]byte(word[1:])))
		case word == "" || word == "#" || strings.ContainsAny(word, " \t\r\n\v\f\x00"):
			return d.errorf("user: word %d is neither a name nor a rule", i+2)
		}
	}
	name := words[0]
	if first := t.userPlaces[name]; first != "" {
		return d.errorf("the user %.128q is already given in %s", name, first)
	}
	t.userPlaces[name] = d.Place
	t.userLines = append(t.userLines, "user "+strings.Join(words, " ")+"\n")
	return nil
}

// moduleArguments are the settings that RedisBloom takes after its path.
var moduleArguments = map[string]string{
	"ERROR_RATE": "bf-error-rate", "INITIAL_SIZE": "bf-initial-size", "CF_MAX_EXPANSIONS": "cf-max-expansions",
}

func (t *translator) loadModule(d Directive) error {
	if len(d.Args) == 0 {
		return wrongCount(d)
	}
	module := filepath.Base(d.Args[0])
	if !strings.Contains(strings.ToLower(module), "bloom") {
		t.warn(d, "the module %.64q is not loaded: winnow has RedisBloom's commands and no other module's", module)
		return nil
	}
	if len(d.Args) == 1 {
		t.NoEffect = append(t.NoEffect, d.Name)
	}
	for pair := range slices.Chunk(d.Args[1:], 2) {
		argument := strings.ToUpper(pair[0])
		setting := moduleArguments[argument]
		if setting == "" || len(pair) < 2 {
			return d.errorf("RedisBloom's arguments are ERROR_RATE, INITIAL_SIZE and CF_MAX_EXPANSIONS, each with a value")
		}
		t.moduleValues[setting] = Value{pair[1], Directive{argument, pair[1:], d.Source, d.Place}}
	}
	return nil
}

func (t *translator) daemonize(d Directive) {
	t.NoEffect = append(t.NoEffect, d.Name)
	t.Daemonize = nil
	if strings.EqualFold(d.Args[0], "yes") {
		t.Daemonize = &d
	}
}

// resolvePaths makes relative paths start from dir, which is Redis's working directory by the time that it opens them.
func (t *translator) resolvePaths() {
	dir := t.Values["dir"].Text
	for name, v := range t.Values {
		if strings.HasSuffix(name, "-file") || name == "aclfile" || name == "unixsocket" && !strings.HasPrefix(v.Text, "@") {
			t.Values[name] = Value{within(dir, v.Text), v.From}
		}
	}
}

func (t *translator) judgeCaveats() error {
	for _, name := range slices.Sorted(maps.Keys(t.lacking)) {
		d, c := t.lacking[name], caveats[name]
		isIdle := c.needs != "" && !slices.ContainsFunc(strings.Fields(c.needs), t.isOn)
		switch {
		case isIdle || c.harmless(strings.ToLower(strings.Join(d.Args, " "))):
			t.NoEffect = append(t.NoEffect, name)
		case c.severity == unsafe:
			return d.errorf("%s is not supported, and is not safe to ignore: %s", name, c.reason)
		default:
			t.warn(d, "%s has no effect: %s", name, c.reason)
		}
	}
	return nil
}

func (t *translator) isOn(setting string) bool {
	return !slices.Contains([]string{"", "0", "no", "no one"}, strings.ToLower(t.Values[setting].Text))
}
