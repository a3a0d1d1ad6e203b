"""The records of the workload `totals`: an amount of three digits, a space, and a key. They are made a column at a time."""

import binascii
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from harness.bed import Failure

# Each is odd, so multiplying by it shuffles the 64-bit numbers, and can be undone.
MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
FIRST_INVERSE = np.uint64(pow(int(MULTIPLIERS[0]), -1, 2**64))
WORD_BYTES = 16

# The count and the sum, as two 64-bit numbers.
TOTALS_BYTES = 16

# That of YCSB.
ZIPF_EXPONENT = 0.99

CHUNK_RECORDS = 1_000_000


@dataclass(frozen=True)
class Records:
    """A file with a record a line, and the number of each record's key and its amount."""

    path: Path
    numbers: Any
    amounts: Any

    def __len__(self) -> int:
        return len(self.numbers)


class Keys:
    """The keys with the numbers below `count`. Each is `width` hexadecimal digits, in an order unlike its number's."""

    def __init__(self, count: int, width: int, scratch: Path) -> None:
        self.count, self.width, self._scratch = count, width, scratch
        self._random = np.random.default_rng(1)

    def each_once(self) -> Records:
        return self._write("each", np.arange(self.count, dtype=np.uint32))

    def evenly(self, records: int) -> Records:
        return self._write("evenly", self._random.integers(self.count, size=records, dtype=np.uint32))

    def by_zipf(self, records: int) -> Records:
        """The most frequent keys are anywhere, both in the order of keys and in that of their first writing."""
        shares = np.cumsum(np.arange(1, self.count + 1) ** -ZIPF_EXPONENT)
        ranks = np.searchsorted(shares, self._random.random(records) * shares[-1])
        return self._write("zipf", self._random.permutation(self.count)[ranks])

    def numbers_of(self, texts: bytes) -> Any:
        """Takes keys that follow each other with nothing between them."""
        words = np.frombuffer(binascii.unhexlify(texts), ">u8").reshape(-1, self.width // WORD_BYTES)
        numbers = words[:, 0] * FIRST_INVERSE
        if (numbers >= self.count).any() or self._texts_of(numbers) != texts:
            raise Failure("the output has a key that no record has")
        return numbers.astype(np.int64)

    def _texts_of(self, numbers: Any) -> bytes:
        words = np.outer(numbers.astype(np.uint64), MULTIPLIERS[: self.width // WORD_BYTES])
        return binascii.hexlify(words.astype(">u8").tobytes())

    def _write(self, name: str, numbers: Any) -> Records:
        """Replaces the file of any earlier records that were drawn in the same way."""
        amounts = self._random.integers(100, 1000, len(numbers), np.uint16)
        path = self._scratch / f"keys-{self.count}-{self.width}-{name}"
        with path.open("wb") as file:
            for first in range(0, len(numbers), CHUNK_RECORDS):
                chunk = slice(first, first + CHUNK_RECORDS)
                keys = np.frombuffer(self._texts_of(numbers[chunk]), np.uint8).reshape(-1, self.width)
                digits = (amounts[chunk, None] // [100, 10, 1] % 10 + ord("0")).astype(np.uint8)
                space, newline = (np.full((len(keys), 1), ord(it), np.uint8) for it in " \n")
                np.hstack([digits, space, keys, newline]).tofile(file)
        return Records(path, numbers, amounts)
