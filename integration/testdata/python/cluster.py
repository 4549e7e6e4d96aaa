"""Runs BF.ADD and BF.EXISTS through the cluster client of redis-py, with its default options.

The argument is a server's address. The lines on standard input and output are described in group_drivers_test.go.
"""

import json
import sys

import redis

filters = redis.RedisCluster.from_url("redis://" + sys.argv[1]).bf()
commands = {"BF.ADD": filters.add, "BF.EXISTS": filters.exists}

print("ready", flush=True)
for line in sys.stdin:
    name, key, item = line.split()
    try:
        print("reply", json.dumps(str(commands[name](key, item))), flush=True)
    except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
        print("error", json.dumps(repr(error)), flush=True)
