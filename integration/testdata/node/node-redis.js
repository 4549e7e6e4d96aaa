// Drives the server through node-redis's own helpers. Usage: node node-redis.js URL
import { deepEqual as same, rejects } from "node:assert/strict";
import { createClient } from "redis";

const client = await createClient({ url: process.argv[2] }).connect();
const { bf, cf, cms, topK, tDigest } = client;

same(await bf.reserve("bf", 0.001, 1000, { EXPANSION: 4 }), "OK");
same(await Promise.all([bf.add("bf", "a"), bf.add("bf", "a"), bf.exists("bf", "z")]), [true, false, false]);
same(await bf.mAdd("bf", ["a", "b"]), [false, true]);
same(await bf.mExists("bf", ["b", "z"]), [true, false]);
same(await bf.insert("fixed", ["a"], { CAPACITY: 50, ERROR: 0.001, NONSCALING: true }), [true]);
same([await bf.card("bf"), (await bf.info("bf"))["Expansion rate"]], [2, 4]);
await rejects(bf.reserve("bf", 0.01, 10), /item exists/);

same(await cf.reserve("cf", 1000, { BUCKETSIZE: 4, MAXITERATIONS: 30, EXPANSION: 2 }), "OK");
same([await cf.add("cf", "a"), await cf.addNX("cf", "a")], [true, false]);
same(await cf.insert("cf", ["a", "b"], { NOCREATE: true }), [true, true]);
same(await cf.insertNX("cf", ["b", "c"]), [0, 1]);
same([await cf.count("cf", "a"), await cf.del("cf", "b"), await cf.exists("cf", "b")], [2, true, false]);
same((await cf.info("cf"))["Number of items deleted"], 1);

same(await client.multi().bf.add("tx", "a").bf.add("tx", "a").expire("tx", 3600).exec(), [true, false, 1]);

await cms.initByProb("cms", 0.001, 0.01);
same(await cms.incrBy("cms", { item: "a", incrementBy: 5 }), [5]);
await topK.reserve("top", 2);
await topK.add("top", ["a", "a", "b"]);
same(await topK.listWithCount("top"), [{ item: "a", count: 2 }, { item: "b", count: 1 }]);
await client.pfAdd("hll", ["a", "b"]);
same(await client.pfCount("hll"), 2);
await tDigest.create("td");
await tDigest.add("td", [1, 2, 3]);
same(await tDigest.quantile("td", [0.5]), [2]);

await client.close();
console.log("OK");
