package acl

import (
	"slices"
	"strings"
)

// This file lists the names that a team's rules may have from Redis or Valkey. A rule
// with one is kept, and covers nothing unless winnow has the command too. Any other
// name is refused, since a misspelt -flushall would otherwise forbid nothing.

var foreignCategories = []string{"json", "search", "timeseries", "graph", "vectorset"}

// foreignModules are the prefixes of the commands of other modules.
var foreignModules = []string{"json.", "ft.", "_ft.", "search.", "ts.", "timeseries.", "graph.", "rg."}

// foreignContainers are commands that have subcommands there and that a lone server here lacks. Any subcommand of theirs is accepted.
var foreignContainers = strings.Fields("cluster commandlog debug function hotkeys object pubsub sentinel xgroup xinfo")

var foreignCommands = strings.Fields(`
	append decr decrby delex delifeq digest get getdel getex getrange getset incr incrby incrbyfloat increx lcs mget mset msetex
	msetnx psetex set setex setnx setrange substr
	bitcount bitfield bitfield_ro bitop bitpos getbit setbit
	arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget armset arnext arop arring arscan
	arseek arset
	blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush lpushx lrange lrem lset ltrim rpop
	rpoplpush rpush rpushx
	hdel hexists hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby hincrbyfloat hkeys hlen hmget hmset hpersist
	hpexpire hpexpireat hpexpiretime hpttl hrandfield hscan hset hsetex hsetnx hstrlen httl hvals
	sadd scard sdiff sdiffstore sinter sintercard sinterstore sismember smembers smismember smove spop srandmember srem sscan
	sunion sunionstore
	bzmpop bzpopmax bzpopmin zadd zcard zcount zdiff zdiffstore zincrby zinter zintercard zinterstore zlexcount zmpop zmscore
	zpopmax zpopmin zrandmember zrange zrangebylex zrangebyscore zrangestore zrank zrem zremrangebylex zremrangebyrank
	zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion zunionstore
	geoadd geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore
	xack xackdel xadd xautoclaim xcfgset xclaim xdel xdelex xidmprecord xlen xnack xpending xrange xread xreadgroup xrevrange
	xsetid xtrim
	vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim
	dump migrate move restore restore-asking sort sort_ro swapdb
	psubscribe publish punsubscribe spublish ssubscribe subscribe sunsubscribe unsubscribe
	fcall fcall_ro script|debug
	asking psync replconf sync trimslots waitaof
	bf.load lolwut pfdebug pfselftest
	client|capa client|no-evict client|pause client|reply client|unblock client|unpause config|rewrite
	latency|doctor latency|graph latency|histogram latency|history latency|reset
	memory|doctor memory|malloc-stats memory|purge memory|stats module|load module|loadex module|unload
`)

func isForeignCommand(name string) bool {
	parent, _, _ := strings.Cut(name, "|")
	return slices.Contains(foreignCommands, name) || slices.Contains(foreignContainers, parent) ||
		slices.ContainsFunc(foreignModules, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}
