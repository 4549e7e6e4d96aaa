// Runs commands through ioredis and node-redis, each as a plain client and as a Sentinel client.
// The options and the lines on standard input and output are described in group_drivers_test.go.
import { createInterface } from "node:readline";
import Redis from "ioredis";
import { createClient, createSentinel } from "redis";

const options = JSON.parse(process.argv[2]);
const password = options.password || undefined;
const timeout = options.timeoutMs || undefined;
const parse = (address) => ({ host: address.split(":")[0], port: Number(address.split(":")[1]) });
const plain = parse(options.plain);
const sentinels = options.sentinels.map(parse);

// Both libraries report a lost connection as an event, and reconnect by themselves.
const ignore = () => {};

function ioredis(settings) {
  const resending = options.sendsOnce ? { autoResendUnfulfilledCommands: false } : {};
  const client = new Redis({ password, socketTimeout: timeout, ...resending, ...settings }).on("error", ignore);
  return (args) => client.call(...args);
}

const limits = timeout ? { socket: { socketTimeout: timeout }, pingInterval: timeout / 5 } : {};
const nodePlain = await createClient({ password, socket: plain }).on("error", ignore).connect();
const nodeSentinel = createSentinel({
  name: options.name,
  sentinelRootNodes: sentinels,
  maxCommandRediscovers: options.sendsOnce ? 0 : undefined,
  nodeClientOptions: { password, ...limits },
  sentinelClientOptions: { password, ...limits },
}).on("error", ignore);
await nodeSentinel.connect();

const clients = {
  "ioredis/plain": ioredis(plain),
  "ioredis/sentinel": ioredis({
    name: options.name,
    sentinels,
    sentinelPassword: password,
    sentinelCommandTimeout: timeout,
    failoverDetector: true,
  }),
  "node-redis/plain": (args) => nodePlain.sendCommand(args),
  "node-redis/sentinel": (args) => nodeSentinel.sendCommand(false, args),
};

console.log("ready");
for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...args] = line.split(" ");
  try {
    console.log("reply", JSON.stringify(String(await clients[name](args))));
  } catch (error) {
    console.log("error", JSON.stringify(String(error)));
  }
}
process.exit();
