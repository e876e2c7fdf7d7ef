"""Hold BLAS to one thread. Its others gain small matrices nothing, and wait for each other's core
on a busy machine.

Most libraries have one limit for the whole process. The first of several fits lowers it, and the
last to end gives it back.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_holders: list[int] = []
_taken_from_process: dict[Any, int] = {}


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    taken: dict[Any, int] = {}
    _holders.append(holder := threading.get_ident())
    try:
        with _lock:
            for library in _libraries():
                if (count := library.get_num_threads() or 1) > 1:
                    (taken if _limits_each_thread(library) else _taken_from_process)[library] = (
                        count
                    )
                    _limit(library, 1)
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                taken |= _taken_from_process
                _taken_from_process.clear()
            for library, count in taken.items():
                _limit(library, count)


@functools.cache
def _libraries() -> list[Any]:
    """The search takes milliseconds. NumPy's and SciPy's are loaded before any fit."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _limits_each_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def _limit(library: Any, count: int) -> None:
    """Recent releases of threadpoolctl ignore all threads but the one that has set a limit last."""
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(count)
    disown(force=True)


def _forget_other_threads() -> None:
    global _lock
    _lock = threading.RLock()
    _holders[:] = [holder for holder in _holders if holder == threading.get_ident()]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
