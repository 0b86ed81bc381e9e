"""Put a request to every block, on the current Dask cluster or else in this process."""

import collections
from collections.abc import Sequence
from typing import Any

from ..backends.dispatch import requested, resolve
from ..data.summed import combine
from .blocks import Request, answer

_POLL_SECONDS = 1.0
_MOST_ATTEMPTS = 5
_FAN_IN = 4


def import_dask() -> Any:
    try:
        import dask
        import distributed  # noqa: F401
    except ImportError:
        raise ImportError(
            "this needs Dask: pip install 'dask[distributed]' (extra 'dask')"
        ) from None
    return dask


def current_client() -> Any:
    import_dask()
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def worker_backend() -> str:
    """Workers take their own best backend, unless the caller has named one."""
    return requested(None) or ("auto" if current_client() else resolve(None).name)


class Blocks:
    """The blocks of one tensor, from Dask's recipes for them.

    The scheduler keeps the recipes, so it rebuilds the blocks of a worker that dies.
    """

    def __init__(self, recipes: Sequence[Any], *, keep: bool = True) -> None:
        """Without a cluster and without `keep`, each block is made anew for each request."""
        self._client = client = current_client()
        if client is None:
            self.items = list(import_dask().persist(*recipes) if keep else recipes)
            return
        self.items = client.compute(list(recipes))
        self._even_out()

    def _even_out(self) -> None:
        """The scheduler leaves blocks near their inputs, but the fullest worker sets the pace."""
        held, workers = self._holders() or {}, list(self._client.nthreads())
        shares = {worker: held.get(worker, []) for worker in workers}
        while workers:
            fewest, most = (pick(workers, key=lambda w: len(shares[w])) for pick in (min, max))
            if len(shares[most]) - len(shares[fewest]) <= 1:
                break
            block = shares[most].pop()
            there = {"workers": [fewest], "allow_other_workers": True, "pure": False}
            shares[fewest].append(moved := self._client.submit(_same, block, **there))
            self.items[[item.key for item in self.items].index(block.key)] = moved

    def recipes(self) -> list[Any]:
        """To build further blocks from."""
        return [import_dask().delayed(item) for item in self.items]

    def each(self, function: Any) -> list[Any]:
        """A small result from each block."""
        dask = import_dask()
        return list(dask.compute(*(dask.delayed(function)(recipe) for recipe in self.recipes())))

    def ask(self, request: Request) -> Any:
        if self._client is None:
            return combine(answer(item.compute(scheduler="sync"), request) for item in self.items)
        for _ in range(_MOST_ATTEMPTS):
            if (total := self._try(request)) is not None:
                return total
        raise RuntimeError(
            f"workers were lost {_MOST_ATTEMPTS} times during one request; they may be short of "
            "memory, so give them more, or use smaller partitions"
        )

    def _holders(self) -> dict[str, list[Any]] | None:
        from distributed import wait

        wait(self.items)
        for item in self.items:
            if item.status == "error":
                item.result()
        places, held = self._client.who_has(self.items), collections.defaultdict(list)
        for item in self.items:
            if not places.get(item.key):
                return None
            held[min(places[item.key])].append(item)
        return held

    def _submitted(self, held: dict[str, list[Any]], request: Request) -> Any:
        """The client deals with one worker; the others get the request and add up among them."""
        client, first, sums = self._client, min(held), []
        (sent,) = client.scatter([_Sealed(request)], workers=[first], hash=False, timeout=5)
        for worker, blocks in held.items():
            # Pinned, or an idle worker would steal a task and drag its block along.
            here = {"workers": [worker], "pure": False}
            answers = [client.submit(_open, block, sent, **here) for block in blocks]
            sums.append((client.submit(combine, answers, **here), here))
        while len(sums) > 1:
            groups = [sums[n : n + _FAN_IN] for n in range(0, len(sums), _FAN_IN)]
            sums = [
                (client.submit(combine, [total for total, _ in group], **group[0][1]), group[0][1])
                for group in groups
            ]
        return sums[0][0]

    def _try(self, request: Request) -> Any:
        """The sum of the answers, or None if a worker went away."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker, wait

        held = None
        try:
            if (held := self._holders()) is None:
                return None
            total = self._submitted(held, request)
            while set(held) <= set(self._client.nthreads()):
                try:
                    wait(total, timeout=_POLL_SECONDS)
                    return total.result(timeout=30)
                except TimeoutError:
                    continue
        except (CancelledError, KilledWorker, OSError, KeyError):
            if held is None or all(map(self._responds, held)):
                raise
        return None

    def _responds(self, worker: str) -> bool:
        try:
            return bool(self._client.run(int, workers=[worker]))
        except (OSError, KeyError):
            return False


class _Sealed:
    """Keeps Dask from looking inside a request for tasks."""

    def __init__(self, request: Request) -> None:
        self.request = request


def _open(block: Any, sealed: _Sealed) -> Any:
    return answer(block, sealed.request)


def _same(block: Any) -> Any:
    return block
