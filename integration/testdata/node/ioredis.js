// Drives the server through ioredis, which has no helpers for filters. Usage: node ioredis.js URL
import { deepEqual as same, rejects } from "node:assert/strict";
import Redis from "ioredis";

const client = new Redis(process.argv[2]);
client.on("error", (error) => {
  throw error;
});
const call = async (...args) => [await client.call(...args)].flat().map(Number);

same(await client.call("BF.RESERVE", "bf", 0.001, 1000), "OK");
same(await call("BF.ADD", "bf", Buffer.from([0, 255])), [1]);
same(await call("BF.MEXISTS", "bf", Buffer.from([0, 255]), "z"), [1, 0]);
await rejects(client.call("BF.RESERVE", "bf", 0.01, 10), /item exists/);

same(await call("CF.INSERT", "cf", "ITEMS", "a", "a", "b"), [1, 1, 1]);
same([await call("CF.DEL", "cf", "a"), await call("CF.COUNT", "cf", "a")], [[1], [1]]);

for (const [key, batch] of Object.entries({ plain: client.pipeline(), multi: client.multi() })) {
  const replies = await batch.call("BF.ADD", key, "a").call("BF.ADD", key, "a").expire(key, 3600).exec();
  same(replies.map(([error, reply]) => error ?? Number(reply)), [1, 0, 1]);
}
same((await client.scanStream({ type: "MBbloomCF" }).toArray()).flat(), ["cf"]);

client.defineCommand("addAll", { numberOfKeys: 1, lua: "return redis.call('BF.MADD', KEYS[1], unpack(ARGV))" });
same(await client.addAll("scripted", "a", 7), [1, 1]);
await client.script("FLUSH");
same(await client.addAll("scripted", 7, "b"), [0, 1]);
same(await client.multi().addAll("scripted", "b", "c").exec(), [[null, [0, 1]]]);

await client.quit();
console.log("OK");
