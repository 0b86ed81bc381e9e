"""Start or join a Dask cluster for a command, and spread its input over the workers."""

import argparse
import itertools
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..distributed import PartitionedTensor
from ..distributed.cluster import import_dask
from ..intake import checks
from ..io import load
from ..tensors.sparse import as_sparse_tensor
from .files import damped, load_options, read_input

_READ_BY_WORKERS = {".tns", ".parquet", ".csv"}


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("on several workers").add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
    group.add_argument("--scheduler", metavar="ADDRESS", help="join a Dask cluster")


@contextmanager
def _connected(arguments: argparse.Namespace) -> Iterator[Any]:
    import_dask()
    from distributed import Client, LocalCluster

    if arguments.scheduler:
        with Client(arguments.scheduler) as client:
            yield client
        return
    count = checks.integer("--workers", arguments.workers)
    threads = {"TENSORSKETCH_THREADS": str(max((os.cpu_count() or 1) // count, 1))}
    private = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, env=threads, **private) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _read_rows(path: str, start: int, stop: int) -> Any:
    return np.array(load(path)[start:stop])


def _chunked_file(path: Path, mapped: Any, workers: int) -> Any:
    """Each worker reads its own rows of a .npy file."""
    import dask.array

    count = min(max(workers, mapped.nbytes // 2**27), len(mapped))
    read, bounds = (
        import_dask().delayed(_read_rows),
        np.linspace(0, len(mapped), count + 1).astype(int),
    )
    return dask.array.concatenate(
        [
            dask.array.from_delayed(
                read(str(path.absolute()), i, j), (j - i, *mapped.shape[1:]), mapped.dtype
            )
            for i, j in itertools.pairwise(bounds.tolist())
        ]
    )


def _spread(arguments: argparse.Namespace, workers: int, as_matrix: bool) -> Any:
    import dask.array

    (path, *more), options = arguments.files, load_options(arguments)
    if more or (not as_matrix and (_READ_BY_WORKERS & set(path.suffixes) or arguments.modes)):
        return PartitionedTensor.from_files(arguments.files, **options)
    tensor = read_input(arguments, log1p=False)
    if isinstance(tensor, np.memmap):
        return _chunked_file(path, tensor, workers)
    if (sparse := as_sparse_tensor(tensor)) is not None:
        if not as_matrix:
            return PartitionedTensor._shuffled(
                [import_dask().delayed(sparse, traverse=False)], None, 0
            )
        tensor = scipy.sparse.csr_matrix((sparse.values, tuple(sparse.coords)), sparse.shape)
    rows = -(-tensor.shape[0] // workers)
    return dask.array.from_array(tensor, (rows, *tensor.shape[1:]), asarray=False)


@contextmanager
def opened_input(arguments: argparse.Namespace, as_matrix: bool = False) -> Iterator[Any]:
    """The command's tensor, on a cluster that lasts as long as the block if one is asked for."""
    if len(arguments.files) > 1 and as_matrix:
        raise ValueError("id takes one file")
    if arguments.workers is not None or arguments.scheduler:
        with _connected(arguments) as client:
            tensor = _spread(arguments, max(len(client.nthreads()), 1), as_matrix)
            yield damped(tensor) if arguments.log1p else tensor
    elif len(arguments.files) > 1:
        tensor = PartitionedTensor.from_files(arguments.files, **load_options(arguments))
        yield damped(tensor) if arguments.log1p else tensor
    else:
        yield read_input(arguments, arguments.log1p)
