package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"
)

// A setting is one key of the file, one flag and one variable.
type setting struct {
	name     string
	fallback string // the default, as a user would write it
	live     bool   // CONFIG SET may change it
	help     string // a word in backquotes names the flag's value
	field
}

// These name the values of setting.live.
const (
	fixed = false
	live  = true
)

// DefaultBFInitialSize is the bf-initial-size at which a first add makes a filter without a capacity.
const DefaultBFInitialSize = 100

// The bounds of the bf- and cf- settings are RedisBloom's.
const (
	maxInitialSize = 1 << 30
	maxExpansion   = 1 << 15
)

const (
	passwordName     = "requirepass"
	passwordFileName = "requirepass-file"
	templatesName    = "templates"
	appendOnlyName   = "appendonly"
	// usersName is a key that only a start line of Redis's gives. It has no flag, and CONFIG GET does not show it.
	usersName = "user"
)

var allSettings = []setting{
	{"bind", "127.0.0.1", fixed, "`addresses` to listen on, separated by spaces or commas", bindField},
	{"port", "6379", fixed, "TCP `port`; 0 for none",
		integer(func(c *Config) *int { return &c.Port }, 0, math.MaxUint16)},
	{"unixsocket", "", fixed, "also listen on the Unix socket at this `path`",
		verbatim(func(c *Config) *string { return &c.UnixSocket })},
	{"unixsocketperm", "0", fixed, "permissions of the Unix socket, as an octal `mode` like 770; 0 leaves them to the umask", socketPermField},
	{"dir", "./data", fixed, "`directory` of the snapshot and the write log", dirField},

	{passwordName, "", live, "`password` that clients must give",
		verbatim(func(c *Config) *string { return &c.Password })},
	{passwordFileName, "", fixed, "`file` that holds the password",
		verbatim(func(c *Config) *string { return &c.passwordFile })},
	{"aclfile", "", fixed, "`file` of users and their rights, in Redis's format",
		verbatim(func(c *Config) *string { return &c.ACLFile })},
	{"protected-mode", "yes", live, "refuse other hosts while no password is set: `yes|no`",
		boolean(func(c *Config) *bool { return &c.ProtectedMode })},
	{"tls-port", "0", fixed, "`port` for TLS; 0 for none",
		integer(func(c *Config) *int { return &c.TLSPort }, 0, math.MaxUint16)},
	{"tls-cert-file", "", fixed, "PEM `file` of the server's certificate",
		verbatim(func(c *Config) *string { return &c.TLSCertFile })},
	{"tls-key-file", "", fixed, "PEM `file` of the server's private key",
		verbatim(func(c *Config) *string { return &c.TLSKeyFile })},
	{"tls-ca-cert-file", "", fixed, "require client certificates signed by the authority in this PEM `file`",
		verbatim(func(c *Config) *string { return &c.TLSCACertFile })},
	{"tls-auth-clients", "yes", fixed, "whether tls-ca-cert-file makes clients show a certificate: `yes|optional|no`", clientAuthField},
	{"tls-protocols", bothProtocols, fixed, "`versions` of TLS; TLSv1.3 alone refuses 1.2", protocolsField},

	{"maxmemory", "auto", live, "`size` of all values together; auto is up to 75% of the memory, 0 no limit", maxMemoryField},
	{"maxmemory-clients", "auto", live, "`size` of all clients' buffers together; auto is an eighth of the memory, up to 1gb; 0 no limit", clientsMemoryField},
	{"maxclients", "10000", live, "`number` of connections allowed",
		integer(func(c *Config) *int { return &c.MaxClients }, 1, math.MaxUint32)},
	{"timeout", "0", live, "close a connection idle for this `duration`; 0 for never",
		duration(func(c *Config) *time.Duration { return &c.Timeout })},
	{"script-time-limit", "5s", live, "stop a script that has run for this `duration`", scriptTimeField},

	{"snapshot-interval", "5m", live, "`duration` between snapshots, if anything changed; 0 for never", snapshotField},
	{appendOnlyName, "yes", live, "keep a write log: `yes|no`",
		boolean(func(c *Config) *bool { return &c.AppendOnly })},
	{"appendfsync", "everysec", live, "`when` to sync the write log: everysec, always or no", fsyncField},
	{"auto-aof-rewrite-min-size", "64mb", live, "least `size` at which the write log is folded into a snapshot",
		size(func(c *Config) *int64 { return &c.LogFoldSize })},

	{"dbfilename", "dump.rdb", fixed, "`name` of Redis's snapshot in dir, for the import at the first start",
		fileName(func(c *Config) *string { return &c.DBFilename })},
	{"appendfilename", "appendonly.aof", fixed, "`name` of Redis's log, for the import at the first start",
		fileName(func(c *Config) *string { return &c.AppendFilename })},
	{"appenddirname", "appendonlydir", fixed, "`name` of the directory of Redis's log in dir, for the import at the first start",
		fileName(func(c *Config) *string { return &c.AppendDirname })},
	{"import-other-types", "stop", fixed, "what that import does if Redis has keys of types that winnow does not hold: `stop|skip`",
		either(func(c *Config) *bool { return &c.SkipOtherTypes }, "stop", "skip")},

	{"replicaof", "", fixed, "follow the live Redis at this `host:port`, and refuse writes", primaryField},
	{"masteruser", "", live, "`user` as which to log in to that Redis",
		verbatim(func(c *Config) *string { return &c.Primary.User })},
	{primaryPasswordName, "", live, "`password` for that Redis",
		verbatim(func(c *Config) *string { return &c.Primary.Password })},
	{"tls-replication", "no", live, "connect to that Redis with TLS: `yes|no`",
		boolean(func(c *Config) *bool { return &c.Primary.TLS })},
	{"repl-timeout", "60s", live, "connect again after that Redis has been silent for this `duration`", primaryTimeoutField},

	{"group-members", "", fixed, "`addresses` of the members that found a replicated group, separated by commas", groupMembersField},
	{"announce", "", fixed, "this member's own `host:port`, as the other members and clients reach it", announceField},
	{groupSecretName, "", fixed, "`secret` by which the members know each other",
		verbatim(func(c *Config) *string { return &c.Group.Secret })},
	{groupSecretFileName, "", fixed, "`file` that holds the group's secret",
		verbatim(func(c *Config) *string { return &c.Group.secretFile })},
	{"group-name", "winnow", fixed, "`name` that Sentinel clients ask for", groupNameField},
	{"group-lease", "yes", live, "let the leader answer reads on a lease, without asking the others each time: `yes|no`",
		boolean(func(c *Config) *bool { return &c.Group.Lease })},
	{"cluster-enabled", "no", fixed, "serve a share of the keys, with Redis Cluster's protocol: `yes|no`",
		boolean(func(c *Config) *bool { return &c.ClusterEnabled })},

	{"loglevel", "notice", live, "`level` of messages: debug, verbose, notice, warning, error or nothing", levelField},
	{"logformat", "text", fixed, "form of messages: `text|json`", formatField},
	{"metrics-addr", "", fixed, "serve /metrics, /healthz and /readyz on this `host:port`", metricsField},
	{"slowlog-log-slower-than", "10000", live, "`microseconds` past which a command enters SLOWLOG; -1 for off", slowlogField},
	{"slowlog-max-len", "128", live, "`number` of commands that SLOWLOG keeps",
		integer(func(c *Config) *int { return &c.SlowlogMaxLen }, 0, math.MaxInt64)},

	{"bf-error-rate", "0.01", live, "error `rate` of a BF filter made by a first add",
		rate("bf-error-rate", func(c *Config) *float64 { return &c.BFErrorRate })},
	{"bf-initial-size", strconv.Itoa(DefaultBFInitialSize), live, "`capacity` of a BF filter made by a first add",
		filterInteger("bf-initial-size", func(c *Config) *uint64 { return &c.BFInitialSize }, 1, maxInitialSize)},
	{"bf-expansion-factor", "2", live, "`factor` by which a full BF filter grows; 0 for never",
		filterInteger("bf-expansion-factor", func(c *Config) *uint32 { return &c.BFExpansion }, 0, maxExpansion)},
	{"cf-error-rate", "0.01", live, "highest error `rate` of a CF filter made without ERROR",
		rate("cf-error-rate", func(c *Config) *float64 { return &c.CFErrorRate })},
	{"cf-initial-size", "1024", live, "`capacity` of a CF filter made by a first add",
		filterInteger("cf-initial-size", func(c *Config) *uint64 { return &c.CFInitialSize }, 4, maxInitialSize)},
	{"cf-bucket-size", "2", live, "default BUCKETSIZE: a `number` that caps the error rate",
		filterInteger("cf-bucket-size", func(c *Config) *uint32 { return &c.CFBucketSize }, 1, math.MaxUint8)},
	{"cf-max-iterations", "20", live, "default MAXITERATIONS: a `number` that CF.INFO shows",
		filterInteger("cf-max-iterations", func(c *Config) *uint32 { return &c.CFMaxIterations }, 1, math.MaxUint16)},
	{"cf-expansion-factor", "1", live, "default EXPANSION: a `factor` of 0 never grows, any other doubles",
		filterInteger("cf-expansion-factor", func(c *Config) *uint32 { return &c.CFExpansion }, 0, maxExpansion)},
	{"cf-max-expansions", "32", live, "`number` of layers that a CF filter may have",
		filterInteger("cf-max-expansions", func(c *Config) *uint32 { return &c.CFMaxExpansions }, 1, 1<<16)},

	{"layout", "winnow", live, "whose layouts new values get; with redis, all can go back to Redis: `winnow|redis`", layoutField},

	{"autocreate", "yes", live, "let an add to a missing key make a default filter: `yes|no`",
		boolean(func(c *Config) *bool { return &c.AutoCreate })},
	{templatesName, "[]", fixed, "", templatesField},
}

func find(name string) *setting {
	i := slices.IndexFunc(allSettings, func(s setting) bool { return s.name == name })
	if i < 0 {
		return nil
	}
	return &allSettings[i]
}

// inFileOnly reports whether the setting has no flag and no variable.
func (s *setting) inFileOnly() bool { return s.name == templatesName }

// explain turns the error from parsing text into a message for the person who starts the server.
// source names the flag, variable or line that gave the text.
func (s *setting) explain(source, text string, err error) error {
	switch {
	case s.inFileOnly():
		return fmt.Errorf("%s: %w", source, err)
	case s.example != "":
		return fmt.Errorf("%s is %s: %w (write it like %s)", source, quote(text), err, s.example)
	}
	return fmt.Errorf("%s is %s: %w", source, quote(text), err)
}
