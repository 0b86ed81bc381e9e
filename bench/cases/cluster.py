"""Dask workers of one thread each, on this machine."""

import contextlib
import os
import pickle
from unittest import mock

import numpy as np

import tensorsketch_gpu as tsg

from ..case import Case, Target, peer

SHAPE, PARTS = (20_000, 30_000, 10_000), 10


def events(seed, count):
    import pandas

    rng = np.random.default_rng(seed)
    return pandas.DataFrame(
        {n: (size * rng.random(count) ** 3).astype(np.int32) for n, size in zip("abc", SHAPE)}
    )


def loopback_bytes():
    import psutil

    return sum(
        c.bytes_sent
        for name, c in psutil.net_io_counters(pernic=True).items()
        if name.startswith("lo")
    )


@contextlib.contextmanager
def counting_client_bytes():
    """Gives a list of the sizes of the arrays that this process scatters or gathers."""
    from distributed import Client, Future

    sizes, scatter, result = [], Client.scatter, Future.result

    def scattering(client, data, **options):
        sizes.append(len(pickle.dumps(data)))
        return scatter(client, data, **options)

    def gathering(future, **options):
        sizes.append(len(pickle.dumps(value := result(future, **options))))
        return value

    with (
        mock.patch.object(Client, "scatter", scattering),
        mock.patch.object(Future, "result", gathering),
    ):
        yield sizes


def sweeps_on_cluster(workers, nnz):
    """Seconds and bytes per exact sweep at rank 25, after the sweep that builds the indexes."""
    import dask.dataframe
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    marks = []
    with (
        mock.patch.dict(os.environ),  # Dask leaves its workers' limits on threads in ours
        LocalCluster(n_workers=workers, env={"TENSORSKETCH_THREADS": "1"}, **options) as cluster,
        Client(cluster),
        counting_client_bytes() as sizes,
    ):
        frame = dask.dataframe.from_map(
            events, range(PARTS), args=[nnz // PARTS], meta=events(0, 1)
        )
        X = tsg.distributed.PartitionedTensor.from_frame(frame, list("abc"), shape=SHAPE)
        watch = {
            "callback": lambda model: marks.append(
                (model.report.seconds, loopback_bytes(), sum(sizes))
            )
        }
        tsg.cp_als(X, 25, method="full", init="random", max_iter=3, tol=0, rng=0, **watch)
    return dict(
        zip(
            ["seconds per sweep", "bytes per sweep", "client bytes"],
            np.subtract(marks[2], marks[0]) / 2,
        )
    )


class Workers(Case):
    title = "Exact CP sweeps on Dask workers of one thread"
    sizes = ("full",)
    targets = (
        Target("seconds per sweep", "1 worker, 5e7", "2 workers, 5e7", at_least=1.5),
        Target("bytes per sweep", "2 workers, 5e7", "2 workers, 5e6", at_most=1.1),
        Target("client bytes", "4 workers, 5e6", "1 worker, 5e6", at_most=1.05),
    )

    def load(self):
        return None

    def metrics(self, result):
        return result

    # Marked as peers, as the workers choose their own backend.
    one = peer("1 worker, 5e7", "distributed")(lambda *_: lambda: sweeps_on_cluster(1, 5 * 10**7))
    two = peer("2 workers, 5e7", "distributed")(lambda *_: lambda: sweeps_on_cluster(2, 5 * 10**7))
    few = peer("2 workers, 5e6", "distributed")(lambda *_: lambda: sweeps_on_cluster(2, 5 * 10**6))
    alone = peer("1 worker, 5e6", "distributed")(lambda *_: lambda: sweeps_on_cluster(1, 5 * 10**6))
    four = peer("4 workers, 5e6", "distributed")(lambda *_: lambda: sweeps_on_cluster(4, 5 * 10**6))
