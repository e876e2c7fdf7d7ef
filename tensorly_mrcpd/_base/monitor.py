"""Keeps the time of each stage and the count of passes, and shows them if asked to."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self


class Stage(NamedTuple):
    """A step of a fit, and the relative error once it was done."""

    name: str
    seconds: float
    error: float


@dataclass
class _Running:
    error: float


class Monitor:
    def __init__(
        self, verbose: int = 0, progress: bool = False, total: int = 0, unit: str = "passes"
    ) -> None:
        """The bar counts the passes, unless there is a ``total`` of something else."""
        self.stages: list[Stage] = []
        self.history: list[tuple[str, float, float]] = []
        """The stage, the time and the error of the leading model, each time that it changed."""
        self._stage, self._started = "", time.perf_counter()
        self.passes = 0
        self.ran_compiled = False
        self._sweeps = 0
        self._verbose = verbose
        self._bar = _progress_bar(total, unit) if progress else None
        self._counts_passes = not total

    def __reduce__(self) -> tuple[Any, ...]:
        """Nobody watches another process."""
        return Monitor, ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[_Running]:
        """Time a stage. Its error is that of the stage before, unless it sets one.

        A stage that runs within another counts as part of that.
        """
        if self._stage:
            yield _Running(0.0)
            return
        if self._bar is not None:
            self._bar.set_description_str(name)
        running = _Running(self.stages[-1].error if self.stages else 0.0)
        self._stage, started = name, time.perf_counter()
        yield running
        self._stage = ""
        self.stages.append(Stage(name, time.perf_counter() - started, running.error))
        if self._verbose:
            print(f"{name}: {self.stages[-1].seconds:.3f} s, error {running.error:.6g}")

    def count_passes(self, count: int) -> None:
        self.passes += count
        if self._verbose > 1:
            print(f"  pass {self.passes} over the tensor")
        if self._bar is not None and self._counts_passes:
            self._bar.update(count)

    def advance(self, count: int) -> None:
        if self._bar is not None and count:
            self._bar.update(count)

    def note(self, error: float) -> None:
        self.history.append((self._stage, time.perf_counter() - self._started, float(error)))

    def count_sweep(self, error: float) -> None:
        self.note(error)
        self._sweeps += 1
        if self._verbose:
            print(f"  sweep {self._sweeps}, reconstruction error {error:.9g}")
        if self._bar is not None and self._counts_passes:
            self._bar.set_postfix_str(f"sweep {self._sweeps}, error {error:.4g}", refresh=False)


def _progress_bar(total: int, unit: str) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm; run `pip install tqdm`.") from error
    # How many passes a fit needs is not known in advance, so that bar counts up.
    return tqdm(total=total or None, unit=f" {unit}")
