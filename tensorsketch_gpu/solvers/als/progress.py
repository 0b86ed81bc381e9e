"""A progress bar for long runs, in a terminal or a notebook."""

import importlib.util
import sys
import time
from typing import TYPE_CHECKING, Self

from ...backends.compiling import on_compiling

if TYPE_CHECKING:
    from tqdm import tqdm

# A run that ends sooner than this never shows a bar unless asked to.
_DELAY_SECONDS = 1.0


def _in_notebook() -> bool:
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and hasattr(get_shell(), "kernel")


def _has_audience() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """`wanted` is True, False, or None for a bar only where somebody is watching a long run."""

    def __init__(self, wanted: bool | None, description: str, total: int, **style: object) -> None:
        self._is_shown = _has_audience() if wanted is None else wanted
        self._shown_from = time.monotonic() + (_DELAY_SECONDS if wanted is None else 0)
        self._options = {"desc": description, "total": total, "leave": False, **style}
        self._bar: tqdm[None] | None = None

    def _open(self, done: int) -> "tqdm[None]":
        use_widget = _in_notebook() and importlib.util.find_spec("ipywidgets")
        module = importlib.import_module("tqdm.notebook" if use_widget else "tqdm")
        return module.tqdm(initial=done, **self._options)

    def show(self, done: int, note: str = "") -> None:
        if self._is_shown and time.monotonic() >= self._shown_from:
            if self._bar is None:
                self._bar = self._open(done)
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)

    def __enter__(self) -> Self:
        # Inside a shown bar, one that is not shown leaves the telling to that.
        self._token = on_compiling.set(
            self._tell_of_compiling if self._is_shown else on_compiling.get()
        )
        return self

    def _tell_of_compiling(self) -> None:
        self.show(
            int(self._bar.n) if self._bar else 0, "compiling GPU kernels, for the first call only"
        )
        if self._bar is not None:
            self._bar.refresh()

    def __exit__(self, *exception: object) -> None:
        on_compiling.reset(self._token)
        if self._bar is not None:
            self._bar.close()
