"""Change a library's setting for the whole process, while any fit needs that."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from threadpoolctl import ThreadpoolController


class Override:
    """Fits may overlap in several threads, so only the last to end gives the setting back.

    ``change`` changes whatever is not yet changed, and tells its argument how to undo that.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self._change, self._undo, self._lock = change, ExitStack(), threading.RLock()
        self._holders: list[int] = []
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holders.append(holder := threading.get_ident())
        try:
            with self._lock:
                self._change(self._undo)
            yield
        finally:
            with self._lock:
                self._holders.remove(holder)
                if not self._holders:
                    self._undo.close()

    def _forget_other_threads(self) -> None:
        self._lock = threading.RLock()
        self._holders[:] = [holder for holder in self._holders if holder == threading.get_ident()]


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Its other threads gain small matrices nothing, and wait for each other on a busy machine."""
    with _ONE_THREAD.held(), ExitStack() as undo:
        _limit_blas(undo, for_this_thread=True)
        yield


def _limit_blas(undo: ExitStack, for_this_thread: bool = False) -> None:
    for library in _libraries(for_this_thread):
        if (count := library.get_num_threads() or 1) > 1:
            undo.callback(_limit, library, count)
            _limit(library, 1)


_ONE_THREAD = Override(_limit_blas)


@functools.cache
def _libraries(limits_each_thread: bool) -> list[Any]:
    """The search takes milliseconds. NumPy's and SciPy's are loaded before any fit."""
    return [
        one
        for one in ThreadpoolController().select(user_api="blas").lib_controllers
        if limits_each_thread
        == (one.internal_api == "mkl" or getattr(one, "threading_layer", None) == "openmp")
    ]


def _limit(library: Any, count: int) -> None:
    """Recent releases of threadpoolctl ignore all threads but the one that has set a limit last."""
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(count)
    disown(force=True)
