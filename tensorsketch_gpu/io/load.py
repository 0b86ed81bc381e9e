"""Recognise a file by its content, and read it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

from . import toolbox
from .frostt import read_frostt
from .matlab import read_matlab
from .matrix_market import BANNER, read_matrix_market
from .numpy_files import read_npy, read_npz
from .options import LoadOptions
from .streams import DAMAGE, decompressed, first_bytes
from .tables import read_csv, read_parquet
from .text import NumberText


def _read_text(raw: BinaryIO, stream: BinaryIO, head: bytes, options: LoadOptions) -> Any:
    text = NumberText(raw, stream, options)
    if banner := BANNER.search(head.decode(text.encoding, "replace")):
        return read_matrix_market(text, banner[1])
    first = text.peek()
    fields = text.skip_titles(tuple(toolbox.READERS))
    if not fields:
        raise ValueError(f"line {text.line + 1}: the file ends without any data; it is empty")
    if fields[0].lower() in toolbox.READERS:
        return toolbox.read_toolbox(text, options)
    if len(first) == len(fields) == 1 and first != fields:
        raise ValueError(
            f"{first[0][:40]!r} is no kind of object; expected {', '.join(toolbox.READERS)}"
        )
    return read_frostt(text, options)


def _read(path: Path, raw: BinaryIO, options: LoadOptions) -> Any:
    stream = decompressed(raw)
    try:
        head = first_bytes(stream)
    except DAMAGE as error:
        raise ValueError(
            f"line 1 or soon after: the file is cut off or damaged ({error})"
        ) from None
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path, stream, stream is not raw)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(stream, options)
    if head.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        return read_matlab(stream, head, options)
    if head.startswith(b"PAR1"):
        return read_parquet(stream, options)
    # Numbers alone cannot tell a table of events from FROSTT text, so here the name has a say.
    is_table = ".csv" in [suffix.lower() for suffix in path.suffixes] and options.pattern is None
    if options.modes or options.values is not None or is_table:
        return read_csv(stream, options)
    return _read_text(raw, stream, head, options)


def load(
    path: str | os.PathLike[str],
    *,
    modes: Sequence[str | int] | None = None,
    values: str | int | None = None,
    key: str | None = None,
    index_base: int | None = None,
    pattern: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    progress: bool | None = None,
) -> Any:
    """Read a tensor, matrix or model; the format is recognised by content.

    No file is ever unpickled. The formats are listed in docs/files.md.

    Parameters
    ----------
    path : str or path-like
    modes, values : optional
        For a CSV or Parquet table, as for `SparseTensor.from_frame`. The columns of a CSV file
        without a header are given by number, from 0.
    key : str, optional
        The array to take from a file that holds several.
    index_base : {0, 1}, optional
        Of a text file. By default 1, unless an index is 0.
    pattern : bool, optional
        True if FROSTT text has no value column, so that every value is 1.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it in doubt.
    encoding : str, optional
        Of a text file that has no byte-order mark and is not UTF-8.
    progress : bool, optional
        By default, a long read shows a bar in a terminal or notebook.

    Returns
    -------
    What the file holds: an array (memory-mapped for ``.npy``), a SciPy sparse matrix, a
    `SparseTensor`, or whatever was given to `save`.

    Examples
    --------
    >>> file = folder / "counts.tns"
    >>> _ = file.write_text("1 1 1 3.0\\n2 3 1 4.0\\n")
    >>> tsg.load(file)
    SparseTensor(shape=(2, 3, 1), nnz=2, dtype=float64)
    """
    options = LoadOptions(
        modes=modes,
        values=values,
        key=key,
        index_base=index_base,
        pattern=pattern,
        decimal=decimal,
        encoding=encoding,
        progress=progress,
    )
    file = Path(path).expanduser()
    with file.open("rb") as raw:
        try:
            return _read(file, raw, options)
        except (ValueError, *DAMAGE) as error:
            raise ValueError(f"cannot read {file}: {error}") from None
        except MemoryError as error:
            raise MemoryError(f"cannot read {file}: {error}") from None
