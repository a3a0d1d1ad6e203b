"""Reads and writes files with pyarrow and fastavro. Tables come and go as Arrow streams on standard input and output.

peer.py read FORMAT FILE          The input's schema is used only for the formats that give pyarrow none.
peer.py write FORMAT FILE CODEC   For Avro, the existing FILE is compressed again.
"""

import io
import sys
import zlib
from pathlib import Path
from typing import Any

import fastavro
import pyarrow as pa
from pyarrow import csv, json, orc, parquet


def read(kind: str, path: Path, schema: Any) -> Any:
    if kind == "parquet":
        return parquet.read_table(path)
    if kind == "orc":
        return orc.read_table(path)
    if kind == "json":
        return json.read_json(path, parse_options=json.ParseOptions(explicit_schema=schema))
    if kind == "csv":
        nulls = csv.ConvertOptions(
            column_types=schema, null_values=[""], strings_can_be_null=True, quoted_strings_can_be_null=False
        )
        return csv.read_csv(path, parse_options=csv.ParseOptions(newlines_in_values=True), convert_options=nulls)
    with path.open("rb") as file:
        return pa.Table.from_pylist(list(fastavro.reader(file)), schema)


def compress_avro(path: Path, codec: str) -> None:
    """fastavro needs further packages for these codecs, so pyarrow compresses its blocks."""
    reader: Any = fastavro.block_reader(io.BytesIO(path.read_bytes()))
    marker = bytes(range(16))
    with path.open("wb") as out:
        out.write(b"Obj\x01")
        metadata = {"avro.schema": reader.metadata["avro.schema"], "avro.codec": codec}
        fastavro.schemaless_writer(out, {"type": "map", "values": "string"}, metadata)
        out.write(marker)
        for block in reader:
            records = block.bytes_.getvalue()
            if codec == "snappy":
                packed = pa.compress(records, "snappy", asbytes=True) + zlib.crc32(records).to_bytes(4, "big")
            else:
                packed = pa.compress(records, "zstd", asbytes=True)
            fastavro.schemaless_writer(out, "long", block.num_records)
            fastavro.schemaless_writer(out, "bytes", packed)
            out.write(marker)


def write(kind: str, path: Path, codec: str, table: Any) -> None:
    if kind == "parquet":
        parquet.write_table(table, path, compression=codec)
    elif kind == "spark":
        parquet.write_table(table, path, compression=codec, use_deprecated_int96_timestamps=True, store_schema=False)
    elif kind == "orc":
        orc.write_table(table, path, compression=codec, dictionary_key_size_threshold=1.0)
    else:
        compress_avro(path, codec)


def main() -> None:
    verb, kind, path = sys.argv[1:4]
    table = pa.ipc.open_stream(sys.stdin.buffer.read()).read_all()
    if verb == "write":
        write(kind, Path(path), sys.argv[4], table)
    else:
        table = read(kind, Path(path), table.schema)
    with pa.ipc.new_stream(sys.stdout.buffer, table.schema) as stream:
        stream.write_table(table)


if __name__ == "__main__":
    main()
