"""Parquet files."""

from crossde.errors import InputError
from crossde.readers import limits
from crossde.readers.files import File
from crossde.readers.table import FrameTable


def read_parquet(file: File) -> FrameTable:
    import pyarrow
    from pyarrow import parquet

    try:
        source = pyarrow.BufferReader(file.whole(limits.IN_MEMORY_BYTES)) if file.packing else file.path
        with parquet.ParquetFile(source) as content:
            metadata = content.metadata
            limits.require_shape(metadata.num_rows, metadata.num_columns, file.path)
            unpacked = sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))
            limits.require_unpacked_size(unpacked, file.size, limits.FILE_BYTES, file.path)
            frame = content.read().to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file.path} is a damaged Parquet file ({error}). Copy or write it again.") from None
    return FrameTable.of(frame, origin=str(file.path), read_as="Parquet")
