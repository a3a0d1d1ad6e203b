"""Prints each row under a path as JSON, as a reader that knows nothing of Lockstep would see it.

Usage: read_files.py FORMAT PATH [S3-ENDPOINT]
"""

import json
import sys

from pyarrow import dataset, fs


def main(file_format: str, path: str, endpoint: str | None = None) -> None:
    filesystem = fs.LocalFileSystem()
    if endpoint:
        filesystem = fs.S3FileSystem(endpoint_override=endpoint, region="us-east-1", access_key="a", secret_key="b")
    files = dataset.dataset(path, format=file_format, filesystem=filesystem, partitioning="hive")
    for row in files.to_table().to_pylist():
        print(json.dumps(row, default=str))


if __name__ == "__main__":
    main(*sys.argv[1:])
