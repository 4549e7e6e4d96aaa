"""Runs the recipe "Split a filter that is larger than a machine", as docs/recipes.md has it.

The arguments are the page, a server's address, and the filter's capacity and rate. It fills the filter and prints "ready". For each
line on standard input it then answers, as group_drivers_test.go describes, how many it finds of as many items with that prefix.
"""

import json
import re
import sys

import redis

page, address, capacity, rate = sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4])
with open(page, encoding="utf-8") as text:
    code = re.search(r"^## Split a filter.*?^```python$(.*?)^```$", text.read(), re.M | re.S)[1]
recipe = {}
exec(code, recipe)


def items(prefix):
    return [f"{prefix}{i}" for i in range(capacity)]


cluster = redis.RedisCluster.from_url("redis://" + address)
recipe["reserve"](cluster, "seen", rate, capacity)
recipe["add"](cluster, "seen", items("added-"))

print("ready", flush=True)
for line in sys.stdin:
    found = recipe["find"](cluster, "seen", items(line.strip()))
    print("reply", json.dumps(str(len(found))), flush=True)
