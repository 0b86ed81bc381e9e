"""Parquet and Feather, whose columns come with their names and types."""

from pathlib import Path
from typing import Any, BinaryIO

from ...intake.events import value_columns
from ...intake.extras import need
from ...intake.frames import numbers_of, table_of
from ..limits import require_entries
from ..options import LoadOptions
from .layout import wanted_names
from .result import NO_MATRIX, cleaned_matrix


def _table(source: BinaryIO | Path, is_feather: bool, wanted: list[Any]) -> Any:
    need("pyarrow", "Parquet and Feather files", "tables")
    from pyarrow import dataset

    if isinstance(source, Path):  # a folder's names, such as month=9, hold columns too
        stored = dataset.dataset(source, partitioning="hive")
        schema = stored.schema
    else:
        kind = dataset.IpcFileFormat() if is_feather else dataset.ParquetFileFormat()
        stored = kind.make_fragment(source)
        schema = stored.physical_schema
    names = list(dict.fromkeys(map(str, wanted)))
    columns = names if names and set(names) <= set(schema.names) else None
    require_entries([stored.count_rows(), len(columns or schema)], 16)
    return stored.to_table(columns=columns)


def _matrix(frame: Any, options: LoadOptions) -> Any:
    has_index = any(frame.index.names) or type(frame.index).__name__ != "RangeIndex"
    if not has_index and options.index is not False and frame.shape[1]:
        name = frame.columns[0]
        if options.index or numbers_of(frame[name]) is None or str(name).startswith("Unnamed"):
            frame, has_index = frame.set_index(name), True
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind not in "biuf" or hasattr(dtype, "na_value"):
            if (numbers := numbers_of(frame.iloc[:, position])) is None:
                raise ValueError(f"column {name!r} does not hold numbers; {NO_MATRIX}")
            frame.isetitem(position, numbers)
    return cleaned_matrix(frame, has_index, options)


def read_arrow(source: BinaryIO | Path, options: LoadOptions, is_feather: bool = False) -> Any:
    need("pandas", "tables", "tables")
    wanted_names(options)  # which checks them
    # Without `values`, all columns are read, to see whether one of them holds counts.
    wanted = [*(options.modes or ()), *value_columns(options.values)] if options.values else []
    table = _table(source, is_feather, wanted)
    frame = table.to_pandas(integer_object_nulls=True)
    if not options.modes:
        return _matrix(frame, options)
    frame = frame.reset_index() if any(frame.index.names) else frame
    return table_of(frame, options.modes, options.values)
