package config

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"winnow/internal/redisconf"
)

// A StartLine is how the server was started. Its settings come from the first of:
//
//  1. the command line, whether winnow's or Redis's
//  2. winnow's variables
//  3. winnow's file, where it differs from the default: the shipped one lists them all
//  4. Redis's variables and file
//  5. the defaults of redis-server, of the image, or of winnow
//
// The exception is that the image's defaults beat winnow's file, as variables would.
type StartLine struct {
	Flags *pflag.FlagSet
	Redis RedisCommand // zero if the command line is winnow's own

	piped map[string][]byte // the text of files that can be read only once
}

// Gather returns the settings of a start with those flags and no command line of Redis's.
func Gather(flags *pflag.FlagSet) (map[string]string, error) {
	settings, _, err := (&StartLine{Flags: flags}).Gather()
	return settings, err
}

// A rank says how much a setting's text counts against Redis's lines.
type rank int

const (
	byDefault rank = iota
	byFile
	byRedis
	byVariable
	byFlag
)

// A choice is a setting's text, and where it was given.
type choice struct {
	text   string
	source string // for messages
	rank   rank
}

// A gathering is the settings while they are put together.
type gathering struct {
	chosen map[string]choice
	image  Image
	Remarks
}

// Gather returns the text of every setting, but leaves appendonly out if nobody chose it.
// It reads the files afresh on each call. A bad value's error says where it was given.
func (l *StartLine) Gather() (map[string]string, *Remarks, error) {
	g := gathering{image: CurrentImage()}
	var err error
	if g.chosen, err = ownChoices(l.Flags); err != nil {
		return nil, nil, err
	}
	g.takeDefaults(l.Redis.Program)
	redis, err := l.readRedis(g.image, g.hasPassword(), &g.Remarks)
	if err != nil {
		return nil, nil, err
	}
	if l.Redis.Program == "" {
		g.stayWithOwnData(redis.Values)
	}
	g.takeRedisValues(redis.Values)
	if err := g.reconcileTLS(); err != nil {
		return nil, nil, err
	}
	settings, err := g.check()
	if err != nil {
		return nil, nil, err
	}
	if err := refuseRedisNode(settings, redis.NodesFile); err != nil {
		return nil, nil, err
	}
	if redis.Users != "" {
		settings[usersName] = redis.Users
	}
	g.warnOfLoss()
	if !g.hasPassword() && redis.Users == "" {
		g.warnOfUnreadPasswords()
	}
	return settings, &g.Remarks, nil
}

func (g *gathering) hasPassword() bool {
	return g.chosen[passwordName].text != "" || g.chosen[passwordFileName].text != ""
}

// takeDefaults puts the image's defaults in the place of winnow's, and Redis's if it is started by Redis's name.
func (g *gathering) takeDefaults(program string) {
	redisDefaults := map[string]string{}
	if program != "" && !g.image.Exists() {
		redisDefaults["bind"] = everyInterface
		redisDefaults["dir"] = "."
	} else if program == RedisServer {
		redisDefaults["dir"] = "."
	}
	for name, c := range g.chosen {
		if text, ok := g.image.fallback(name); ok && c.rank <= byFile {
			c = choice{text, name, byDefault}
		}
		if text, ok := redisDefaults[name]; ok && c.rank == byDefault {
			c.text = text
		}
		if c.rank == byFile && strings.TrimSpace(c.text) == find(name).fallback {
			c.rank = byDefault
		}
		g.chosen[name] = c
	}
}

// stayWithOwnData drops a dir of Redis's that would leave winnow's data behind.
// A server that was started with the same variables before they were read has its data in the default one.
func (g *gathering) stayWithOwnData(values map[string]redisconf.Value) {
	asked, ok := values["dir"]
	own := g.chosen["dir"]
	if ok && asked.From.Source != redisconf.CommandLine && own.rank == byDefault && holdsData(own.text) && !holdsData(asked.Text) {
		g.warn("%s: dir is not used, because %s holds winnow's data and %s has none: move the files to use it", asked.From.Place, own.text, asked.Text)
		delete(values, "dir")
	}
}

func holdsData(dir string) bool {
	files, _ := os.ReadDir(dir) // One that cannot be read stops the start later, if it is the one in use.
	return slices.ContainsFunc(files, func(f os.DirEntry) bool { return strings.HasSuffix(f.Name(), ".winnow") })
}

func (g *gathering) takeRedisValues(values map[string]redisconf.Value) {
	ownPassword := g.hasPassword()
	for _, name := range settingNames() {
		v, given := values[name]
		if !given {
			continue
		}
		own := g.chosen[name]
		wins := own.rank == byDefault || v.From.Source == redisconf.CommandLine
		if name == passwordName {
			// An empty password never replaces another, on either side: it is mostly a variable that was not set.
			wins = v.Text != "" && (!ownPassword || v.From.Source == redisconf.CommandLine)
		}
		switch {
		case wins:
			g.chosen[name] = choice{v.Text, v.From.Place + ": " + v.From.Name, byRedis}
		case v.Text != own.text && v.Text != "":
			g.warn("%s: %s is not used, because winnow's own settings give one", v.From.Place, v.From.Name)
		}
	}
}

// reconcileTLS deals with the two ways in which Redis reads the same TLS settings otherwise.
func (g *gathering) reconcileTLS() error {
	if g.chosen["tls-port"].text != "0" {
		auth := g.chosen["tls-auth-clients"]
		if auth.rank == byRedis && strings.EqualFold(auth.text, "yes") && g.chosen["tls-ca-cert-file"].text == "" {
			return fmt.Errorf("%s is yes, but no tls-ca-cert-file says whose certificates to accept", auth.source)
		}
		return nil
	}
	if strings.EqualFold(g.chosen["tls-replication"].text, "yes") {
		return nil
	}
	// Redis lets the files be named while TLS is off.
	for _, name := range []string{"tls-cert-file", "tls-key-file", "tls-ca-cert-file"} {
		if c := g.chosen[name]; c.rank == byRedis && c.text != "" {
			g.warn("%s has no effect: without tls-port, nothing is encrypted", c.source)
			g.chosen[name] = choice{source: name}
		}
	}
	return nil
}

// check parses each setting alone, while its source is still known.
func (g *gathering) check() (map[string]string, error) {
	settings := map[string]string{}
	for i := range allSettings {
		s := &allSettings[i]
		c := g.chosen[s.name]
		if err := s.parse(new(Config), c.text); err != nil {
			return nil, s.explain(c.source, c.text, err)
		}
		if s.name != appendOnlyName || c.rank != byDefault {
			settings[s.name] = c.text
		}
	}
	return settings, nil
}

// warnOfLoss tells of an appendonly no that was written for Redis, where it is the default and seldom a decision.
func (g *gathering) warnOfLoss() {
	c := g.chosen[appendOnlyName]
	logging, _ := parseBool(strings.TrimSpace(c.text))
	if !logging && (c.rank == byRedis || c.rank == byFlag && g.image.Exists()) {
		g.warn("%s is no, so a crash loses the writes since the last snapshot, and filters then miss those items. "+
			"A clean stop still saves a snapshot", c.source)
	}
}
