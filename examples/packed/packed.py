"""Reads a filter from `winnow pack`, with the standard library alone. docs/packed.md has the format.

    python3 packed.py FILE < lines     prints the lines that may be in the filter
"""
import struct
import sys
import zlib

MASK = 2**64 - 1
P1, P2, P3, P4, P5 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5


def number(data, at, size):
    return int.from_bytes(data[at:at + size], "little")


def rotate(x, bits):
    return ((x & MASK) << bits | (x & MASK) >> 64 - bits) & MASK


def step(state, word):
    return rotate(state + word * P2, 31) * P1 & MASK


def xxh64(item):
    """xxHash64 with the seed 0. The package xxhash has a faster one, xxh64_intdigest."""
    h, at = P5, 0
    if len(item) >= 32:
        lanes = [P1 + P2, P2, 0, -P1]
        while at + 32 <= len(item):
            lanes, at = [step(lane, number(item, at + 8 * i, 8)) for i, lane in enumerate(lanes)], at + 32
        h = sum(map(rotate, lanes, (1, 7, 12, 18)))
        for lane in lanes:
            h = (h ^ step(0, lane)) * P1 + P4
    h += len(item)
    while at + 8 <= len(item):
        h, at = rotate(h ^ step(0, number(item, at, 8)), 27) * P1 + P4, at + 8
    if at + 4 <= len(item):
        h, at = rotate(h ^ number(item, at, 4) * P1, 23) * P2 + P3, at + 4
    for byte in item[at:]:
        h = rotate(h ^ byte * P5, 11) * P1
    h &= MASK
    h = (h ^ h >> 33) * P2 & MASK
    h = (h ^ h >> 29) * P3 & MASK
    return h ^ h >> 32


class Packed:
    """`item in Packed(data)` is False only if the item, str or bytes, is certainly not there. data may be an mmap."""

    def __init__(self, data):
        def require(ok, fault):
            if not ok:
                raise ValueError(fault)

        require(b"WINNOWPK".startswith(data[:8]), "not a packed filter")
        require(len(data) >= 40, "the packed filter is damaged: it is cut short")
        version, self.width, self.items, rate, count = struct.unpack_from("<IIQdQ", data, 8)
        require(version == 1, f"the packed filter has an unknown format: its version is {version} and this reader knows only 1")
        require(1 <= self.width <= 32 and 0 < rate < 1 and (self.items == 0) == (count == 0), "the packed filter is damaged: its header is impossible")
        self.data, self.shards, at = data, [], 40
        while len(self.shards) < count and at + 16 <= len(data):
            seed, length, segments = struct.unpack_from("<QII", data, at)
            require(bin(length).count("1") == 1 and segments > 0, "the packed filter is damaged: a shard is impossible")
            self.shards.append((seed, length, segments, 8 * (at + 16)))
            at += 16 + ((segments + 2) * length * self.width + 63) // 64 * 8
        require(len(self.shards) == count and at + 8 <= len(data), "the packed filter is damaged: it is cut short")
        intact = at + 8 == len(data) and number(data, at, 8) == zlib.crc32(memoryview(data)[:at])
        require(intact, "the packed filter is damaged: its checksum does not match")

    def __contains__(self, item):
        if not self.shards:
            return False
        h = xxh64(item.encode() if isinstance(item, str) else item)
        seed, length, segments, first_bit = self.shards[h * len(self.shards) >> 64]
        x = h + seed & MASK
        x = (x ^ x >> 33) * 0xFF51AFD7ED558CCD & MASK
        x = (x ^ x >> 33) * 0xC4CEB9FE1A85EC53 & MASK
        x ^= x >> 33
        first, difference = x * segments * length >> 64, x ^ x >> 32
        for slot in first, (first + length) ^ (x >> 18) % length, (first + 2 * length) ^ x % length:
            bit = first_bit + slot * self.width
            difference ^= number(self.data, bit // 8, 8) >> bit % 8
        return difference % 2**self.width == 0


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: packed.py FILE < lines")
    try:
        with open(sys.argv[1], "rb") as file:
            packed = Packed(file.read())
    except (OSError, ValueError) as error:
        sys.exit(f"{sys.argv[1]}: {error}")
    for line in sys.stdin.buffer:
        if line.removeprefix(b"\xef\xbb\xbf").strip() in packed:  # winnow pack trims its lines too.
            sys.stdout.buffer.write(line)
