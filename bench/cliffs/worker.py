"""Time a rung in another process, which can be stopped when it takes too long or too much."""

import multiprocessing
import resource
import tempfile
import time
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from numba.core import event

from ..memory import PeakMemory
from .ladders import Rung

MOST_BYTES = 6 * 2**30
_TIME_TO_PREPARE = 60  # seconds, for the imports and the input
_REPEATED_BELOW = 0.5  # seconds; a quicker call is timed again, as the first loads its code


class Cost(NamedTuple):
    seconds: float = 0.0
    peak_bytes: int = 0
    failure: str = ""


def _timed(call) -> Cost:
    with PeakMemory() as memory:
        started = time.perf_counter()
        call()
        seconds = time.perf_counter() - started
    return Cost(seconds, memory.bytes or 0)


class _Compiling(event.Listener):
    """Tells the parent to wait, as compiling is no part of a call's cost."""

    def __init__(self, pipe: Connection) -> None:
        self.pipe, self.has_compiled = pipe, False

    def on_start(self, event) -> None:
        self.has_compiled = True
        self.pipe.send("compiling")

    def on_end(self, event) -> None:
        self.pipe.send("running")


def _cost(pipe: Connection, rung: Rung, is_peer: bool) -> Cost | None:
    from . import calls

    with tempfile.TemporaryDirectory() as folder:
        X = calls.input_of(rung, Path(folder))
        if (call := (calls.peer_call if is_peer else calls.our_call)(rung, X)) is None:
            return None
        pipe.send("running")
        with event.install_listener("numba:compile", listener := _Compiling(pipe)):
            first = _timed(call)
        if first.seconds > _REPEATED_BELOW and not listener.has_compiled:
            return first
        pipe.send("running")
        return min(first, _timed(call))


def _serve(pipe: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    warnings.simplefilter("ignore")
    with suppress(EOFError):
        while True:
            request = pipe.recv()
            try:
                pipe.send(_cost(pipe, *request))
            except Exception as error:
                pipe.send(Cost(failure=f"{type(error).__name__}: {str(error)[:90]}"))


class Worker:
    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=[theirs], daemon=True)
        self._process.start()

    def cost(self, rung: Rung, is_peer: bool, most_seconds: float) -> Cost | None:
        """None if no peer takes this input."""
        self._pipe.send((rung, is_peer))
        patience, failure = _TIME_TO_PREPARE, f"stopped after {most_seconds:.0f} s"
        try:
            while self._pipe.poll(patience):
                if not isinstance(message := self._pipe.recv(), str):
                    return message
                patience = most_seconds if message == "running" else _TIME_TO_PREPARE
        except EOFError:
            failure = "the process died"
        self._process.kill()
        self._start()
        return Cost(failure=failure)
