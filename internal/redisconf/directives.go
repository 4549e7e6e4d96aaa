package redisconf

import (
	"slices"
	"strconv"
	"strings"
)

// This file says what becomes of each directive of Redis 6.2 to 8.8 and of Valkey that is
// not one of winnow's settings. A setting of the same name always comes first, so a new one needs no entry here.

// otherNames are the older or newer spellings of directives.
var otherNames = map[string]string{
	"slaveof": "replicaof", "primaryauth": "masterauth", "primaryuser": "masteruser",
	"min-slaves-to-write": "min-replicas-to-write", "slave-read-only": "replica-read-only",
	"slave-serve-stale-data": "replica-serve-stale-data",
}

// takeSeveralWords are the directives that may have another number of words than one.
var takeSeveralWords = strings.Fields(`
	bind client-output-buffer-limit ignore-warnings latency-tracking-info-percentiles loadmodule oom-score-adj-values
	rename-command replicaof save sentinel shutdown-on-sigint shutdown-on-sigterm user`)

// A severity is what it means to do without a directive.
type severity int

const (
	// surprising directives draw a warning: the server will not do what was asked, but it loses nothing and lets nobody in.
	surprising severity = iota
	// unsafe directives stop the start: without them the server would be more open, or promise less, than was meant.
	unsafe
)

// A caveat is a directive that winnow lacks, and that matters with some values.
type caveat struct {
	severity severity
	// harmless reports whether the last value given, in lower case, asks for nothing that winnow does not do.
	harmless func(value string) bool
	// needs names settings, of which one must be on for this directive to do anything in Redis either.
	needs  string
	reason string
}

func is(values ...string) func(string) bool {
	return func(value string) bool { return slices.Contains(values, value) }
}

func atMost(limit int) func(string) bool {
	return func(value string) bool {
		n, err := strconv.Atoi(value)
		return err == nil && n <= limit
	}
}

const (
	anyTLS      = "tls-port tls-replication"
	useAnnounce = "clients are sent to the address in announce, or else to the one that winnow cluster was given"
)

var caveats = map[string]caveat{
	"rename-command": {unsafe, is(), "",
		"the command would keep its name, and anyone could run it. Forbid it instead, as in: user default on nopass ~* &* +@all -flushall"},
	"min-replicas-to-write": {unsafe, is("0"), "",
		"writes would be acknowledged with no copy of them. Remove it, and run a group if you need copies"},
	"sentinel": {unsafe, is(), "",
		"winnow is no Sentinel for other servers. A group of winnow servers answers Sentinel clients itself"},
	"replica-serve-stale-data": {unsafe, is("yes"), "replicaof",
		"a replica that has lost its link goes on answering from the data that it has. Remove it if that will do"},
	"tls-auth-clients-user": {unsafe, is("off"), "tls-port",
		"a client with a certificate would be the default user, and not the one that it names. Have clients send AUTH"},
	"tls-ca-cert-dir": {unsafe, is(""), anyTLS,
		"its authorities would not be used. Join them into one file, and name that as tls-ca-cert-file"},
	"tls-key-file-pass": {unsafe, is(""), anyTLS,
		"winnow reads no encrypted key. Decrypt it with: openssl pkey -in KEY -out PLAIN_KEY"},

	"maxmemory-policy": {surprising, is("noeviction"), "",
		"winnow never evicts, since a lost filter answers wrongly. At maxmemory, a write that needs more memory gets an OOM error"},
	"databases":               {surprising, atMost(16), "", "winnow has 16 databases"},
	"notify-keyspace-events":  {surprising, is(""), "", "winnow sends no keyspace events"},
	"logfile":                 {surprising, is("", "/dev/stdout", "/dev/stderr"), "", "the log goes to standard error"},
	"syslog-enabled":          {surprising, is("no"), "", "the log goes to standard error"},
	"hide-user-data-from-log": {surprising, is("no"), "", "the log may name keys and users, though never items or passwords"},
	"replica-read-only":       {surprising, is("yes"), "replicaof", "a replica refuses writes"},
	"bind-source-addr":        {surprising, is(""), "", "the system chooses the address that winnow connects from"},
	"socket-mark-id":          {surprising, is("0"), "", "winnow does not mark its sockets"},
	"tls-ciphers":             {surprising, is(""), anyTLS, "winnow uses Go's default ciphers"},
	"tls-ciphersuites":        {surprising, is(""), anyTLS, "winnow uses Go's default ciphers"},
	"tls-client-cert-file":    {surprising, is(""), "tls-replication", "the primary is shown tls-cert-file"},
	"unixsocketgroup":         {surprising, is(""), "unixsocket", "the socket belongs to the server's own group"},
	"rdma-port":               {surprising, is("0"), "", "winnow does not listen on RDMA"},

	"cluster-announce-ip":       {surprising, is(""), "cluster-enabled", useAnnounce},
	"cluster-announce-hostname": {surprising, is(""), "cluster-enabled", useAnnounce},
	"cluster-announce-port":     {surprising, is("0"), "cluster-enabled", useAnnounce},
	"cluster-announce-tls-port": {surprising, is("0"), "cluster-enabled", useAnnounce},
	"cluster-databases":         {surprising, is("1"), "cluster-enabled", "a cluster has only database 0"},
}

// tuning directives adjust machinery or types that winnow does not have.
var tuning = strings.Fields(`
	acl-pubsub-default acllog-max-len active-expire-effort activedefrag activerehashing always-show-logo
	aof_rewrite_cpulist auto-aof-rewrite-percentage availability-zone bgsave-cpulist bgsave_cpulist bio-cpulist bio_cpulist
	busy-reply-threshold client-output-buffer-limit client-query-buffer-limit daemonize disable-thp
	dual-channel-replication-enabled dynamic-hz enable-debug-assert enable-debug-command enable-module-command
	enable-protected-configs events-per-io-thread extended-redis-compatibility gopher-enabled hash-seed
	hll-sparse-max-bytes hz ignore-warnings import-mode io-threads io-threads-do-reads jemalloc-bg-thread key-load-delay
	key-memory-histograms locale-collate log-format log-timestamp-format lookahead lua-replicate-commands lua-time-limit
	masterauth masteruser max-new-connections-per-cycle max-new-tls-connections-per-cycle maxmemory-eviction-tenacity
	maxmemory-samples min-replicas-max-lag min-slaves-max-lag mptcp no-appendfsync-on-rewrite oom-score-adj
	oom-score-adj-values pidfile prefetch-batch-max-size proc-title-template propagation-error-behavior proto-max-bulk-len
	rdbchecksum rdbcompression replica-announce-ip replica-announce-port replica-announced replica-full-sync-buffer-limit
	replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush replica-priority sanitize-dump-payload
	server-cpulist server_cpulist set-proc-title slave-announce-ip slave-announce-port slave-ignore-maxmemory
	slave-lazy-flush slave-priority slowlog-entry-max-argc slowlog-entry-max-string-len stop-writes-on-bgsave-error
	supervised syslog-facility syslog-ident tcp-backlog tcp-keepalive tls-auto-reload-interval tls-client-key-file
	tls-client-key-file-pass tls-cluster tls-dh-params-file tls-prefer-server-ciphers
	tracking-table-max-keys use-exit-on-panic watchdog-period`)

// tuningPrefixes start whole families of such directives, and those of other modules.
var tuningPrefixes = strings.Fields(`
	active-defrag- aof- array- cluster- commandlog- crash- hash-max- json- latency- lazyfree- lfu- list- rdb- rdma-
	repl- search- set-max- shutdown- slot-migration- stream- tls-session- ts- vset- zset-max-`)

// inTuningFamily also takes in module.name, which is how a module's own directives are written.
func inTuningFamily(name string) bool {
	return isName(name) && (strings.Contains(name, ".") ||
		slices.ContainsFunc(tuningPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) }))
}

// isName reports whether text could be a directive's name, and so is fit to be shown.
func isName(text string) bool {
	return text != "" && len(text) <= 64 && strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == ""
}

func isKnown(name string) bool {
	_, hasCaveat := caveats[name]
	return hasCaveat || name == "include" || otherNames[name] != "" ||
		slices.Contains(takeSeveralWords, name) || slices.Contains(tuning, name) || inTuningFamily(name)
}
