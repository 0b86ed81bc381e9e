"""Recognise a file by its content, and read it."""

import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, BinaryIO

from ..intake.warning import warn
from ..tensors.sparse import SparseTensor
from . import containers, toolbox
from .frostt import read_frostt
from .matlab import read_matlab
from .matrix_market import BANNER, read_matrix_market
from .numpy_files import read_npy, read_npz
from .options import LoadOptions
from .streams import DAMAGE, decompressed, first_bytes
from .tables import read_csv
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


def _is_excel(stream: BinaryIO) -> bool:
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
    except zipfile.BadZipFile:
        return False
    finally:
        stream.seek(0)


def _has_text_labels(head: bytes) -> bool:
    """Whether lines of tab-separated cells all hold a word, as those of numbers do not."""
    lines = [line for line in head.splitlines()[:-1] if line.strip()]
    return len(lines) > 1 and all(re.match(rb"(?=.*\t)(.*\t)?[A-DF-Za-df-z]", x) for x in lines)


def _may_be_matrix(head: bytes, found: Any) -> bool:
    """Numbers alone, as numpy.savetxt writes them."""
    return isinstance(found, SparseTensor) and not re.search(rb"(?i)sptensor", head)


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
        return (containers.read_excel if _is_excel(stream) else read_npz)(stream, options)
    if (head.startswith(b"CDF") and head[3:4] in b"\1\2") or (
        head.startswith(containers.HDF5) and path.suffix in (".nc", ".nc4")
    ):
        return containers.read_netcdf(path, options, head.startswith(containers.HDF5))
    if head.startswith((containers.HDF5, b"MATLAB 7.3")):
        return containers.read_hdf5(path, options, head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        return read_matlab(stream, options)
    if head.startswith((b"PAR1", b"ARROW1")):
        return containers.read_arrow(stream, options, head.startswith(b"ARROW"))
    for start, what in containers.OTHERS.items():
        if head.startswith(start):
            raise ValueError(f"it is {what}")
    # Numbers alone cannot tell a table of events from FROSTT text, so here the name has a say.
    suffixes = {suffix.lower() for suffix in path.suffixes}
    is_table = options.pattern is None and (".csv" in suffixes or _has_text_labels(head))
    if options.modes or options.values is not None or is_table:
        return read_csv(stream, options)
    found = _read_text(raw, stream, head, options)
    if ".tns" not in suffixes and options.pattern is None and _may_be_matrix(head, found):
        warn(
            f"{path.name} was read as a sparse tensor, a line to an entry; if it is a matrix, name "
            "it .csv, and if not, pass pattern=False (--no-pattern) or name it .tns"
        )
    return found


def load(
    path: str | os.PathLike[str],
    *,
    modes: Sequence[str | int] | None = None,
    values: str | int | list[Any] | None = None,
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
        For a table, as for `SparseTensor.from_frame`. The columns of a CSV file
        without a header are given by number, from 0.
    key : str, optional
        The array or sheet to take from a file that holds several.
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
    `SparseTensor`, a DataFrame or DataArray with its labels, or whatever was given to `save`.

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
    with nullcontext() if file.is_dir() else file.open("rb") as raw:
        try:
            return (
                containers.read_folder(file, options) if raw is None else _read(file, raw, options)
            )
        except (ValueError, *DAMAGE) as error:
            raise ValueError(f"cannot read {file}: {error}") from None
        except MemoryError as error:
            raise MemoryError(f"cannot read {file}: {error}") from None
