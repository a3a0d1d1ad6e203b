"""Compares the latest count and sum of every key in an output topic with those of the records that were sent."""

import subprocess

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from harness.bed import Failure
from harness.checker import READ_COMMITTED
from harness.job import Job
from harness.state.keys import Keys, Records

COLUMNS = ["offset", "key", "count", "sum"]


class Totals:
    """Reads each record of the output once, however often it is asked."""

    def __init__(self, job: Job, keys: Keys) -> None:
        self._job, self._keys = job, keys
        self._right_counts, self._right_sums, self._counts, self._sums = np.zeros((4, keys.count), np.int64)
        self._positions: dict[int, int] = {}

    def expect(self, records: Records) -> None:
        np.add.at(self._right_counts, records.numbers, 1)
        np.add.at(self._right_sums, records.numbers, records.amounts.astype(np.int64))

    def are_complete(self, ends: dict[int, int]) -> bool:
        """Whether the output has counted every record before these offsets. It fails if a total is wrong."""
        for partition, end in ends.items():
            if (position := self._positions.get(partition, 0)) < end:
                self._read(partition, position, end)
        self._positions = ends
        if too_often := np.count_nonzero(self._counts > self._right_counts):
            raise Failure(f"{too_often:,} keys are counted too often")
        if (self._counts < self._right_counts).any():
            return False
        if wrong := np.count_nonzero(self._sums != self._right_sums):
            raise Failure(f"{wrong:,} keys have the wrong sum")
        return True

    def _read(self, partition: int, position: int, end: int) -> None:
        dump = self._job.scratch / "totals"
        command = ["kcat", "-b", self._job.bed.brokers, "-t", self._job.name, *READ_COMMITTED]
        with dump.open("wb") as file:
            subprocess.run([*command, f"-p{partition}", f"-o{position}", "-f", "%o %k %s\n"], stdout=file, check=True)
        if not dump.stat().st_size:
            return
        types = {name: pa.binary(self._keys.width) if name == "key" else pa.int64() for name in COLUMNS}
        for batch in pyarrow.csv.open_csv(
            dump,
            pyarrow.csv.ReadOptions(column_names=COLUMNS),
            pyarrow.csv.ParseOptions(delimiter=" "),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=[]),
        ):
            if rows := batch.filter(pyarrow.compute.less(batch["offset"], end)):
                numbers = self._keys.numbers_of(rows["key"].buffers()[1][: len(rows) * self._keys.width].to_pybytes())
                # Where a key is there twice, NumPy keeps the later value.
                self._counts[numbers] = rows["count"].to_numpy()
                self._sums[numbers] = rows["sum"].to_numpy()
