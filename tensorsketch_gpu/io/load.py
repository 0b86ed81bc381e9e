"""Recognise a file by its content, and read it."""

import os
from pathlib import Path
from typing import Any, BinaryIO

from .frostt import read_frostt
from .numpy_files import read_npy, read_npz
from .options import LoadOptions
from .streams import DAMAGE, decompressed, first_bytes
from .text import NumberText


def _read_text(raw: BinaryIO, stream: BinaryIO, options: LoadOptions) -> Any:
    text = NumberText(raw, stream, options)
    if not text.skip_titles():
        raise ValueError(f"line {text.line + 1}: the file ends without any data; it is empty")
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
    return _read_text(raw, stream, options)


def load(
    path: str | os.PathLike[str],
    *,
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
