// node query.mjs FILE < lines     prints the lines that may be in the filter
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { Packed } from "./packed.mjs";

try {
  if (process.argv.length !== 3) throw new Error("usage: query.mjs FILE < lines");
  const packed = new Packed(readFileSync(process.argv[2]));
  for await (const line of createInterface({ input: process.stdin, crlfDelay: Infinity })) {
    if (packed.mayContain(line.trim())) process.stdout.write(line + "\n"); // winnow pack trims its lines too.
  }
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
