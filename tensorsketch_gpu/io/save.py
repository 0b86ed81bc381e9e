"""Write a tensor or model to a file."""

import os
from pathlib import Path
from typing import Any

from .archive import write_archive
from .atomic import replacing


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a sparse tensor or a model, with its labels and report, for `load` to read.

    The file is a versioned ``.npz`` without pickles. It is replaced in one step, so a write
    that fails leaves the old file whole.

    Parameters
    ----------
    obj : SparseTensor or model
    path : str or path-like
        Used as given; no suffix is added.

    Examples
    --------
    >>> tsg.save(tsg.CPTensor([2.0], [np.ones((3, 1)), np.ones((4, 1))]), folder / "model.npz")
    >>> tsg.load(folder / "model.npz")
    CPTensor(shape=(3, 4), rank=1)
    """
    with replacing(Path(path).expanduser()) as stream:
        write_archive(obj, stream)
