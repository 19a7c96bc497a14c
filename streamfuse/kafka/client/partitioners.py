"""How the common Kafka clients choose a key's partition."""

import zlib
from collections.abc import Callable, Collection

_MASK = 0xFFFFFFFF
Partitioner = Callable[[bytes], int]  # the partition is this, modulo their number


def murmur2(key: bytes) -> int:
    """Java's clients, Kafka Connect, kafka-python and franz-go."""
    multiplier = 0x5BD1E995
    state = 0x9747B28C ^ len(key)
    whole = len(key) & ~3
    for start in range(0, whole, 4):
        word = int.from_bytes(key[start : start + 4], "little") * multiplier & _MASK
        word = (word ^ word >> 24) * multiplier & _MASK
        state = (state * multiplier & _MASK) ^ word
    if whole < len(key):
        state = (state ^ int.from_bytes(key[whole:], "little")) * multiplier & _MASK
    state = (state ^ state >> 13) * multiplier & _MASK
    return (state ^ state >> 15) & 0x7FFFFFFF


def crc32(key: bytes) -> int:
    """librdkafka, and so confluent-kafka and kcat."""
    return zlib.crc32(key)


def fnv1a(key: bytes) -> int:
    """Sarama, and so Telegraf."""
    state = 0x811C9DC5
    for byte in key:
        state = (state ^ byte) * 0x01000193 & _MASK
    return min(state, (1 << 32) - state)  # the size of the signed value


def likeliest(seen: Collection[tuple[bytes, int, int]]) -> Partitioner:
    """The one that explains most (key, partition, partition count); murmur2 if none does."""
    return max(
        (murmur2, crc32, fnv1a),
        key=lambda hash_: sum(hash_(key) % count == number for key, number, count in seen),
    )
