"""Runs commands through redis-py, as a plain client and as a Sentinel client.

The options and the lines on standard input and output are described in group_drivers_test.go.
"""

import json
import sys

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry


def parse(address):
    host, port = address.split(":")
    return host, int(port)


options = json.loads(sys.argv[1])
settings = {"password": options["password"] or None}
if options["timeoutMs"]:
    settings["socket_timeout"] = options["timeoutMs"] / 1000
once = {**settings, "retry": Retry(NoBackoff(), 0)}
if options["sendsOnce"]:
    settings = once
sentinel = redis.Sentinel([parse(a) for a in options["sentinels"]], sentinel_kwargs=once, **settings)
clients = {
    "redis-py/plain": redis.Redis(*parse(options["plain"]), **settings),
    "redis-py/sentinel": sentinel.master_for(options["name"]),
}

print("ready", flush=True)
for line in sys.stdin:
    name, *args = line.split()
    try:
        print("reply", json.dumps(str(clients[name].execute_command(*args))), flush=True)
    except redis.RedisError as error:
        print("error", json.dumps(repr(error)), flush=True)
