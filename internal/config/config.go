// Package config holds the server's settings.
//
// The list allSettings describes every setting. A value stays raw text until its
// entry in that list parses it, strictly and alike wherever the value came from:
//
//	flag > variable > file > default ──Gather──▶ text ──Parse──▶ Config ──All──▶ CONFIG GET
//	                                      CONFIG SET ──With──▶ a new Config
//
// StartLine says where Redis's lines and the image's defaults come among those.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"
)

// Fsync says when the write log is synced to the disk.
type Fsync int

// The values of appendfsync.
const (
	FsyncEverysec Fsync = iota
	FsyncAlways
	FsyncNo
)

func (f Fsync) String() string { return fsyncNames[f] }

// A Config is a whole, valid set of settings. It never changes once made.
type Config struct {
	Bind           []string
	OptionalBind   []string // those of Bind that the machine need not have
	Port           int      // 0 means no plain TCP
	UnixSocket     string
	UnixSocketPerm fs.FileMode // 0 leaves the permissions to the umask
	Dir            string

	Password      string // from requirepass or requirepass-file
	ACLFile       string
	UserLines     string // Redis's user directives, as the text of an aclfile
	ProtectedMode bool
	TLSPort       int
	TLSCertFile   string
	TLSKeyFile    string
	TLSCACertFile string
	TLSClientAuth ClientAuth
	TLS13Only     bool

	MaxMemory        int64 // bytes; 0 means no limit
	MaxMemoryClients int64 // bytes; 0 means no limit
	MaxClients       int
	Timeout          time.Duration // 0 means none
	ScriptTimeLimit  time.Duration

	SnapshotInterval time.Duration // after which any change is saved; 0 means never. See SnapshotDue.
	AppendOnly       bool
	AppendFsync      Fsync
	LogFoldSize      int64

	// AppendOnlyGiven says that AppendOnly was asked for, and is not merely the default.
	AppendOnlyGiven bool
	// These name the files that Redis may have left in Dir. winnow's own files have other names.
	DBFilename     string
	AppendFilename string
	AppendDirname  string
	// SkipOtherTypes lets the import of those files go on without the keys that winnow cannot hold.
	SkipOtherTypes bool

	LogLevel         zerolog.Level
	LogFormat        string // "text" or "json"
	MetricsAddr      string
	SlowlogThreshold time.Duration // negative means off
	SlowlogMaxLen    int

	BFErrorRate   float64
	BFInitialSize uint64
	BFExpansion   uint32

	CFErrorRate     float64
	CFInitialSize   uint64
	CFBucketSize    uint32
	CFMaxIterations uint32
	CFExpansion     uint32
	CFMaxExpansions uint32 // the most layers that a counting filter may have

	Group          Group
	ClusterEnabled bool

	RedisLayout bool // every new value must be one that Redis can load

	Primary Primary

	AutoCreate bool
	Templates  []Template // longest prefix first

	passwordFile   string
	savePoints     []savePoint
	levelName      string // kept for CONFIG GET, since debug and verbose share a LogLevel
	clientsPercent int64  // the share of MaxMemory, if maxmemory-clients was given as a percentage
}

// Parse makes a Config from settings as text. A missing key takes its default.
// It reads no environment variable, and no file but requirepass-file.
func Parse(settings map[string]string) (*Config, error) {
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		if find(name) == nil && name != usersName {
			return nil, unknownSetting(name)
		}
	}
	c := &Config{UserLines: settings[usersName]}
	for i := range allSettings {
		s := &allSettings[i]
		text, given := settings[s.name]
		if !given {
			text = s.fallback
		}
		if err := s.parse(c, text); err != nil {
			return nil, s.explain(s.name, text, err)
		}
	}
	_, c.AppendOnlyGiven = settings[appendOnlyName]
	if err := errors.Join(c.loadPassword(), c.Group.loadSecret()); err != nil {
		return nil, err
	}
	if err := c.crossCheck(); err != nil {
		return nil, err
	}
	return c, nil
}

// crossCheck works out the values that depend on more than one setting, and refuses settings that conflict.
func (c *Config) crossCheck() error {
	if c.clientsPercent > 0 {
		c.MaxMemoryClients = c.MaxMemory / 100 * c.clientsPercent
	}
	switch {
	case c.TLSPort != 0 && (c.TLSCertFile == "" || c.TLSKeyFile == ""):
		return errors.New("tls-port needs both tls-cert-file and tls-key-file")
	case c.TLSPort != 0 && c.TLSPort == c.Port:
		return fmt.Errorf("port and tls-port are both %d: set port to 0 to serve TLS alone", c.Port)
	case c.TLSPort == 0 && !c.Primary.TLS && c.TLSCertFile+c.TLSKeyFile+c.TLSCACertFile != "":
		return errors.New("a TLS file is set but tls-port is not, so nothing would be encrypted")
	case c.UserLines != "" && c.ACLFile != "":
		return errors.New("there are both user directives and an aclfile: keep the users in one place")
	case c.UnixSocketPerm != 0 && strings.HasPrefix(c.UnixSocket, "@"):
		return errors.New("unixsocketperm is set, but a unixsocket that starts with @ is no file and has no permissions")
	case c.CFInitialSize < 2*uint64(c.CFBucketSize):
		return errors.New("cf-initial-size must be at least twice cf-bucket-size")
	}
	return cmp.Or(c.checkPrimary(), c.checkGroup())
}

func (c *Config) loadPassword() error {
	if c.passwordFile == "" {
		return nil
	}
	if c.Password != "" {
		return errors.New("requirepass and requirepass-file are both set: keep one")
	}
	var err error
	if c.Password, err = readPassword(c.passwordFile); err != nil {
		return fmt.Errorf("requirepass-file: %w", err)
	}
	return nil
}
