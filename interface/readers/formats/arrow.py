"""Parquet and Feather files."""

from typing import Any

from crossde.errors import InputError
from crossde.readers import limits
from crossde.readers.files import File
from crossde.readers.table import FrameTable

PARQUET_START = b"PAR1\x15"
FEATHER_STARTS = (b"ARROW1\0\0", b"FEA1\0\0\0\0")


def read_arrow(file: File) -> FrameTable:
    import pyarrow

    name, read = ("Parquet", _parquet) if file.start().startswith(PARQUET_START) else ("Feather", _feather)
    try:
        source = pyarrow.BufferReader(file.whole(limits.IN_MEMORY_BYTES)) if file.packing else str(file.path)
        content = read(source, file)
        content.validate(full=True)  # Arrow trusts a file's offsets, and a damaged one would crash it
        frame = content.to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file.path} is a damaged {name} file ({error}). Copy or write it again.") from None
    return FrameTable.of(frame, origin=str(file.path), read_as=name)


def _parquet(source: Any, file: File) -> Any:
    from pyarrow import parquet

    with parquet.ParquetFile(source) as content:
        metadata = content.metadata
        limits.require_shape(metadata.num_rows, metadata.num_columns, file.path)
        unpacked = sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))
        limits.require_unpacked_size(unpacked, file.size, limits.FILE_BYTES, file.path)
        return content.read()


def _feather(source: Any, file: File) -> Any:
    """Feather does not state its unpacked size, so the limits are checked after each batch of rows."""
    import pyarrow
    from pyarrow import feather

    if not file.start().startswith(FEATHER_STARTS[0]):
        return feather.read_table(source)  # version 1 has no compression
    batches, rows, unpacked = [], 0, 0
    with pyarrow.ipc.open_file(source) as content:
        for batch in map(content.get_batch, range(content.num_record_batches)):
            rows, unpacked = rows + batch.num_rows, unpacked + batch.get_total_buffer_size()
            limits.require_shape(rows, batch.num_columns, file.path)
            limits.require_unpacked_size(unpacked, file.size, limits.FILE_BYTES, file.path)
            batches.append(batch)
        return pyarrow.Table.from_batches(batches, content.schema)
