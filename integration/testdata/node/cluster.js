// Runs BF.ADD and BF.EXISTS through the cluster client of ioredis or node-redis, with its default options.
// The arguments are the library and a server's address. The lines on standard input and output are described in group_drivers_test.go.
import { createInterface } from "node:readline";

const [library, address] = process.argv.slice(2);

// Both libraries report a lost connection as an event, and reconnect by themselves.
const ignore = () => {};

async function ioredis() {
  const { Cluster } = await import("ioredis");
  const cluster = new Cluster([address]).on("error", ignore);
  await cluster.ping();
  return (name, key, item) => cluster.call(name, key, item);
}

async function nodeRedis() {
  const { createCluster } = await import("redis");
  const cluster = createCluster({ rootNodes: [{ url: `redis://${address}` }] }).on("error", ignore);
  await cluster.connect();
  return (name, key, item) => (name === "BF.ADD" ? cluster.bf.add(key, item) : cluster.bf.exists(key, item));
}

const run = await { ioredis, "node-redis": nodeRedis }[library]();

console.log("ready");
for await (const line of createInterface({ input: process.stdin })) {
  try {
    console.log("reply", JSON.stringify(String(await run(...line.split(" ")))));
  } catch (error) {
    console.log("error", JSON.stringify(String(error)));
  }
}
process.exit();
