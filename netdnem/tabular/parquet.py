"""A Parquet file's rows, measured before they are unpacked: a few kilobytes can stand for many gigabytes."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from feeders.errors import InputError
from netdnem.tabular import limits


def parquet_blocks(path: Path, where: str, rows: int) -> Iterator[pa.RecordBatch]:
    """Blocks of so many rows. Text comes as dictionaries, which hold a repeated cell once."""
    try:
        metadata = pyarrow.parquet.read_metadata(path)
        _check_size(metadata, where)
        text = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
        with pyarrow.parquet.ParquetFile(path, metadata=metadata, read_dictionary=text) as file:
            for block in file.iter_batches(rows, use_threads=False):
                text_bytes = sum(map(_text_bytes, block.columns))
                limits.refuse_above(limits.BLOCK_TEXT_BYTES, text_bytes, f"bytes of text in {len(block):,} rows", where)
                yield block
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{where}: not a readable Parquet file ({error}).") from None


def _check_size(metadata: pyarrow.parquet.FileMetaData, where: str) -> None:
    limits.refuse_above(limits.COLUMNS, metadata.num_columns, "columns", where)
    limits.refuse_above(limits.ROWS, metadata.num_rows, "rows", where)
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    limits.refuse_above(limits.FILE_BYTES, sum(group.total_byte_size for group in groups), "unpacked bytes", where)
    row_bytes = max((group.total_byte_size // group.num_rows for group in groups if group.num_rows), default=0)
    limits.refuse_above(limits.LINE_CHARACTERS, row_bytes, "unpacked bytes in one row", where)


def _text_bytes(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return 0
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0
