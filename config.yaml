# winnow's settings, each with its default.
#
# Every setting but templates is also a flag and a variable: snapshot-interval is --snapshot-interval and
# WINNOW_SNAPSHOT_INTERVAL. A flag beats a variable, which beats this file. winnow reads ./config.yaml if there is
# one, or the file that --config or WINNOW_CONFIG names.
#
# CONFIG SET changes any setting that is not marked [restart], until the server stops. SIGHUP reads this file again,
# and applies the changes to those settings and to templates.
#
# Sizes are bytes, or have a unit as in Redis: 1k is 1,000 bytes and 1kb (or 1KiB) is 1,024; likewise m, g and t.
# Durations are seconds, or have a unit: 500ms, 90s, 5m, 24h, 7d. Rates are written 0.01, 1e-2 or 1%.

### Listening

# Addresses to listen on, separated by spaces or commas. 0.0.0.0 or * is every IPv4 interface, and :: or ::* every
# IPv6 one. An address with a - before it is skipped if the machine lacks it. [restart]
bind: 127.0.0.1

# The TCP port. 0 turns plain TCP off, to serve only TLS or a Unix socket. [restart]
port: 6379

# The path of a Unix socket to listen on as well. [restart]
unixsocket: ""

# The socket's permissions, in octal. A client needs write permission: 770 lets the server's group in, and 777 everyone.
# 0 leaves them to the umask, which usually lets in only the server's own user. [restart]
unixsocketperm: 0

### Access

# The default user's password, for AUTH. Keep it in quotes: without them YAML takes # for a comment.
requirepass: ""

# A file whose one line is the password, in place of requirepass. [restart]
requirepass-file: ""

# A file of users and their rights, in Redis's format: see docs/users.md. ACL LOAD and SIGHUP read it again. [restart]
aclfile: ""

# While the default user needs no password, refuse clients on other hosts.
protected-mode: yes

# The port for TLS, on the addresses of bind. 0 turns TLS off. [restart]
tls-port: 0

# The server's certificate, with any intermediate ones, in PEM. [restart]
tls-cert-file: ""

# The certificate's private key, in PEM. [restart]
tls-key-file: ""

# If set, every TLS client must show a certificate signed by an authority in this PEM file. [restart]
tls-ca-cert-file: ""

# With optional, tls-ca-cert-file lets in clients that show no certificate. With no, none is asked for. [restart]
tls-auth-clients: yes

# The versions of TLS to accept. TLSv1.3 alone refuses 1.2; 1.3 is always accepted, and older ones never. [restart]
tls-protocols: TLSv1.2 TLSv1.3

### Limits

# The memory for all keys and values. A command that would pass it gets an OOM error: nothing is ever evicted.
# auto is 75% of the container's limit or the machine's memory, and less below 4gb. 0 is no limit.
maxmemory: auto

# The memory for all clients' buffers together: a size, or a share of maxmemory such as 10%.
# auto is an eighth of the container's limit or the machine's memory, up to 1gb. 0 is no limit.
maxmemory-clients: auto

# The most connections at one time.
maxclients: 10000

# Close a connection that has been idle this long. 0 never does.
timeout: 0

# Stop a script that has run this long. It keeps what it has written.
script-time-limit: 5s

### Keeping data

# The directory of the snapshot and the write log. It is made if need be; one server may use it at a time. [restart]
dir: ./data

# Save a snapshot this often, if anything changed. With 0, only SAVE, BGSAVE, a grown log and shutdown save one.
# It also takes the pairs of Redis's save: "3600 1 60 1000" saves after an hour, or after a minute with 1,000 changes.
snapshot-interval: 5m

# Log every write before it is acknowledged. With no, a crash loses what came after the last snapshot.
appendonly: yes

# When the log is synced to the disk. A killed server loses no acknowledged write under any of the three.
# A power cut loses none under always, about a second's under everysec, and what the system still held under no.
appendfsync: everysec

# The log is not folded into a snapshot for its size until it has grown this large.
auto-aof-rewrite-min-size: 64mb

### Taking over from Redis (docs/migrating.md)

# The name of Redis's snapshot in dir. winnow reads it at its first start, and never writes it. [restart]
dbfilename: dump.rdb

# The name of Redis's log, or since Redis 7 the start of its files' names. [restart]
appendfilename: appendonly.aof

# The name of the directory in dir that holds those files. [restart]
appenddirname: appendonlydir

# What that import does if Redis has keys of types that winnow does not hold, such as strings and hashes: stop the start
# and name some of them, or skip them. [restart]
import-other-types: stop

### Following a live Redis, to move from it with no downtime (docs/migrating.md).

# The host and port of the Redis that an empty server copies: "old 6379". REPLICAOF overrules it until it changes. [restart]
replicaof: ""

# The user as which to log in to that Redis, if not the default one.
masteruser: ""

# The password for that Redis.
masterauth: ""

# Connect to that Redis with TLS. Its certificate is checked against tls-ca-cert-file, or else the system's authorities.
# If tls-cert-file is set, winnow shows that certificate.
tls-replication: no

# Connect again after that Redis has been silent for this long. It sends something every 10 seconds.
repl-timeout: 60s

### A replicated group (docs/groups.md). Without group-members the server runs alone.

# The addresses of the members that found the group, the same on all of them: one:6379,two:6379,three:6379.
# It only founds the group and finds it again: after that the group's own list wins. [restart]
group-members: ""

# This member's own host:port, as the other members and clients reach it. With TLS on, that is its tls-port. [restart]
announce: ""

# The secret by which members know each other. Choose a long, random one. [restart]
group-secret: ""

# A file that holds the secret, in place of group-secret. [restart]
group-secret-file: ""

# The name that Sentinel clients ask for. [restart]
group-name: winnow

# With yes, the leader answers reads at once for half a second after a majority has confirmed it. That trusts its
# clock to go on running, which a paused virtual machine's may not. With no, it asks a majority for each round of reads.
group-lease: yes

# With yes, this server or its group serves only the slots that it owns in a cluster, and redirects
# clients for the rest. It serves no keys until `winnow cluster create` or `add` has given it some. [restart]
cluster-enabled: no

### Watching

# The least important messages to write: debug, verbose, notice (or info), warning, error or nothing.
loglevel: notice

# The form of messages, which go to standard error: text or json. [restart]
logformat: text

# Serve /metrics, /healthz and /readyz over HTTP on this host:port, such as 127.0.0.1:9121. They take no
# password. [restart]
metrics-addr: ""

# SLOWLOG records commands that take longer than this many microseconds. 0 records all, and -1 none.
slowlog-log-slower-than: 10000

# How many commands SLOWLOG keeps.
slowlog-max-len: 128

### Standard filters made by a first add

# The ceiling on the false-positive rate.
bf-error-rate: 0.01

# At 100, the filter has no capacity, and takes memory as its items come. Any other value reserves that many items.
bf-initial-size: 100

# The default EXPANSION, from which BF.INFO works out a grown filter's capacity. With 0 a full filter refuses new items.
bf-expansion-factor: 2

### Counting filters

# The ceiling on the false-positive rate of a filter made without ERROR.
cf-error-rate: 0.01

# How many items the first layer holds, in a filter made by a first add.
cf-initial-size: 1024

# The default BUCKETSIZE. Without ERROR, the rate is the lower of cf-error-rate and 2 * BUCKETSIZE / 255.
cf-bucket-size: 2

# The default MAXITERATIONS. CF.INFO shows it to clients written for RedisBloom; it changes nothing else.
cf-max-iterations: 20

# The default EXPANSION. With 0 a full filter refuses new items; with any other value it adds a layer twice its last.
cf-expansion-factor: 1

# The most layers that a filter may have.
cf-max-expansions: 32

### Layout

# With redis, new values are made as Redis makes them, so that all of them can go back there, and what Redis has no
# form for is refused. Filters then have Redis's error rates and speed. Values that exist keep their layout.
layout: winnow

### Sizing by name

# Let an add to a missing key make a filter with the defaults above. With no it is an error, unless the key matches
# a template or the command gives a CAPACITY.
autocreate: yes

# A filter made by a first add takes the template with the longest prefix of its key; options in the command win.
# Each has a prefix and any of error, capacity, window (standard filters only) and expire. With
# "expire: idle", a window filter is deleted once it has had no add for a window. [restart]
#
#   templates:
#     - prefix: "seen:"
#       capacity: 10M
#       error: 0.1%
#       window: 1h
#       expire: idle
#     - prefix: "daily:"
#       expire: 24h
templates: []
