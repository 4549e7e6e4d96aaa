// Reads a filter from `winnow pack`, in Node.js or a browser, with no packages. docs/packed.md has the format.

const [P1, P2, P3, P4, P5] = [0x9e3779b185ebca87n, 0xc2b2ae3d27d4eb4fn, 0x165667b19e3779f9n, 0x85ebca77c2b2ae63n, 0x27d4eb2f165667c5n];
const wrap = (x) => BigInt.asUintN(64, x);
const rotate = (x, bits) => wrap((x << bits) | (wrap(x) >> (64n - bits)));
const step = (state, word) => wrap(rotate(state + word * P2, 31n) * P1);
const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);

// xxHash64 with the seed 0.
function xxh64(item) {
  const view = viewOf(item);
  let h = P5, at = 0;
  if (item.length >= 32) {
    let lanes = [P1 + P2, P2, 0n, -P1];
    for (; at + 32 <= item.length; at += 32) lanes = lanes.map((lane, i) => step(lane, view.getBigUint64(at + 8 * i, true)));
    h = rotate(lanes[0], 1n) + rotate(lanes[1], 7n) + rotate(lanes[2], 12n) + rotate(lanes[3], 18n);
    for (const lane of lanes) h = (h ^ step(0n, lane)) * P1 + P4;
  }
  h += BigInt(item.length);
  for (; at + 8 <= item.length; at += 8) h = rotate(h ^ step(0n, view.getBigUint64(at, true)), 27n) * P1 + P4;
  for (; at + 4 <= item.length; at += 4) h = rotate(h ^ (BigInt(view.getUint32(at, true)) * P1), 23n) * P2 + P3;
  for (; at < item.length; at++) h = rotate(h ^ (BigInt(item[at]) * P5), 11n) * P1;
  h = wrap(h);
  h = wrap((h ^ (h >> 33n)) * P2);
  h = wrap((h ^ (h >> 29n)) * P3);
  return h ^ (h >> 32n);
}

const crcTable = Int32Array.from({ length: 256 }, (_, c) => {
  for (let i = 0; i < 8; i++) c = c & 1 ? 0xedb88320 ^ (c >>> 1) : c >>> 1;
  return c;
});
const crc32 = (bytes) => ~bytes.reduce((c, byte) => crcTable[(c ^ byte) & 255] ^ (c >>> 8), -1) >>> 0;

function check(ok, fault) {
  if (!ok) throw new Error(fault);
}

export class Packed {
  // data is the file, as a Uint8Array, a Buffer or an ArrayBuffer.
  constructor(data) {
    const bytes = ArrayBuffer.isView(data) ? data : new Uint8Array(data);
    const view = viewOf(bytes);
    check("WINNOWPK".startsWith(String.fromCharCode(...bytes.subarray(0, 8))), "not a packed filter");
    check(bytes.length >= 40, "the packed filter is damaged: it is cut short");
    const version = view.getUint32(8, true), width = view.getUint32(12, true), items = Number(view.getBigUint64(16, true));
    const rate = view.getFloat64(24, true), count = Number(view.getBigUint64(32, true));
    check(version === 1, `the packed filter has an unknown format: its version is ${version} and this reader knows only 1`);
    check(width >= 1 && width <= 32 && rate > 0 && rate < 1 && (items === 0) === (count === 0), "the packed filter is damaged: its header is impossible");
    const shards = [];
    let at = 40;
    while (shards.length < count && at + 16 <= bytes.length) {
      const length = view.getUint32(at + 8, true), segments = view.getUint32(at + 12, true);
      check(length > 0 && (length & (length - 1)) === 0 && segments > 0, "the packed filter is damaged: a shard is impossible");
      shards.push([view.getBigUint64(at, true), BigInt(length), BigInt(segments), BigInt(8 * (at + 16))]);
      at += 16 + Math.ceil(((segments + 2) * length * width) / 64) * 8;
    }
    check(shards.length === count && at + 8 <= bytes.length, "the packed filter is damaged: it is cut short");
    const intact = at + 8 === bytes.length && view.getBigUint64(at, true) === BigInt(crc32(bytes.subarray(0, at)));
    check(intact, "the packed filter is damaged: its checksum does not match");
    Object.assign(this, { view, shards, items, width: BigInt(width) });
  }

  // Returns false only if the item, a string or a Uint8Array, is certainly not there.
  mayContain(item) {
    if (this.shards.length === 0) return false;
    const h = xxh64(typeof item === "string" ? new TextEncoder().encode(item) : item);
    const [seed, length, segments, firstBit] = this.shards[(h * BigInt(this.shards.length)) >> 64n];
    let x = wrap(h + seed);
    x = wrap((x ^ (x >> 33n)) * 0xff51afd7ed558ccdn);
    x = wrap((x ^ (x >> 33n)) * 0xc4ceb9fe1a85ec53n);
    x ^= x >> 33n;
    const first = (x * segments * length) >> 64n;
    let difference = x ^ (x >> 32n);
    for (const slot of [first, (first + length) ^ ((x >> 18n) % length), (first + 2n * length) ^ (x % length)]) {
      const bit = firstBit + slot * this.width;
      difference ^= this.view.getBigUint64(Number(bit / 8n), true) >> (bit % 8n);
    }
    return difference % (1n << this.width) === 0n;
  }
}
