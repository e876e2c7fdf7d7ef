"""A tensor on disk: mapped, and on a local cluster whose workers could not hold it."""

from __future__ import annotations

import contextlib
import math
import shutil
import tempfile
import time
import tracemalloc
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import khatri_rao
from tensorly.metrics import congruence_coefficient

from tensorly_mrcpd import MRCPD, diagnostics, mrcpd

from .measure import alternated, heading, row
from .problems import planted

_RANK = 10
_NOISE = 0.1
_BLOCK_BYTES = 2**26


class CountingMap:
    """A memory map that logs the size of each read, from whichever process reads."""

    def __init__(self, path: Path) -> None:
        mapped = np.load(path, mmap_mode="r")
        self.shape, self.dtype, self.ndim = mapped.shape, mapped.dtype, mapped.ndim
        self._path, self._log = path, path.with_suffix(".log")
        self._log.write_text("")

    def __getitem__(self, index: Any) -> np.ndarray:
        # Mapping afresh lets each block's pages go with it, so no worker's size counts the file.
        block = np.load(self._path, mmap_mode="r")[index]
        with self._log.open("a") as log:
            print(block.size, file=log)
        return block

    @property
    def passes(self) -> float:
        return sum(map(int, self._log.read_text().split())) / math.prod(self.shape)


def on_disk(arguments: Namespace) -> None:
    """8 GB on disk, mapped and on two workers of 1 GB each"""
    needed, free = (
        1.05e9 * arguments.gigabytes,
        shutil.disk_usage(arguments.scratch or tempfile.gettempdir()).free,
    )
    if free < needed:
        raise SystemExit(
            f"This needs {needed / 1e9:.1f} GB of disk, but {free / 1e9:.1f} are free."
        )
    columns = (
        "GB",
        "read as",
        "seconds",
        "passes",
        "heap (MB)",
        "largest worker (MB)",
        "congruence",
    )
    heading(f"Order 4, planted rank {_RANK}, 20 dB", *columns)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        path = Path(folder) / "tensor.npy"
        factors = _write_planted(path, round((arguments.gigabytes * 1e9 / 8) ** 0.25))
        size, reader = path.stat().st_size / 1e9, CountingMap(path)
        seconds, heap, congruence = _fit(reader, factors)
        row(size, "memory map", seconds, reader.passes, heap, "-", congruence)
        _on_cluster(CountingMap(path), factors, size)
        _make_gaps(path)
        _on_cluster(CountingMap(path), factors, size, mask="finite")


def _write_planted(path: Path, side: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((side, _RANK)) for _ in range(4)]
    tensor = np.lib.format.open_memmap(path, "w+", np.float64, (side,) * 4)
    trailing = khatri_rao(factors[2], factors[3])
    for index, loadings in enumerate(factors[0]):
        values = (loadings * factors[1]) @ trailing.T
        values += _NOISE * math.sqrt(_RANK) * rng.standard_normal(values.shape)
        tensor[index] = values.reshape((side,) * 3)
    tensor.flush()
    return factors


def _make_gaps(path: Path) -> None:
    rng = np.random.default_rng(1)
    for values in np.load(path, mmap_mode="r+"):
        values[rng.random(values.shape, np.float32) < 0.2] = np.nan


def _fit(tensor: Any, factors: list[np.ndarray], mask: str | None = None) -> tuple[float, int, str]:
    tracemalloc.start()
    started = time.perf_counter()
    model = mrcpd(tensor, _RANK, mask=mask)
    seconds = time.perf_counter() - started
    heap = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, heap // 10**6, f"{congruence_coefficient(factors, model.factors)[0]:.6f}"


def _on_cluster(
    reader: CountingMap, factors: list[np.ndarray], gigabytes: float, mask: str | None = None
) -> None:
    import dask.array

    slices = max(1, _BLOCK_BYTES // (8 * math.prod(reader.shape[1:])))
    meta = np.empty((0,) * reader.ndim)
    tensor = dask.array.from_array(reader, (slices, -1, -1, -1), name=False, meta=meta)
    with _two_workers() as client:
        seconds, heap, congruence = _fit(tensor, factors, mask)
        largest = max(
            client.run(lambda dask_worker: max(dask_worker.monitor.quantities["memory"])).values()
        )
    row(
        gigabytes,
        "two workers" + (", 20% NaN" if mask else ""),
        seconds,
        reader.passes,
        heap,
        largest // 10**6,
        congruence,
    )


@contextlib.contextmanager
def _two_workers() -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, memory_limit="1GB", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def scheduling(_: Namespace) -> None:
    """the cost of 1,000 and of 10,000 tiny blocks on a local cluster"""
    import dask.array

    heading("One pass", "blocks", "seconds", "client and scheduler, CPU seconds")
    with _two_workers():
        for length in (1, 10):
            tensor = dask.array.ones((4 * length, 40, 40, 40), chunks=4)
            model = (None, [np.ones((size, _RANK)) for size in tensor.shape])
            started = time.perf_counter(), time.process_time()
            # This takes one pass for the norm, and one for the error.
            diagnostics.fit(tensor, model)
            row(
                tensor.npartitions,
                (time.perf_counter() - started[0]) / 2,
                (time.process_time() - started[1]) / 2,
            )


def file_formats(arguments: Namespace) -> None:
    """one chunked netCDF file, read through netCDF4 and through h5py"""
    import h5py
    import netCDF4

    problem = planted("", (64,) * 4, _RANK)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        path = Path(folder) / "tensor.nc"
        with netCDF4.Dataset(path, "w") as file:
            modes = [file.createDimension(name, 64) for name in "abcd"]
            file.createVariable("x", "f8", modes, chunksizes=(64, 16, 16, 16))[:] = problem.tensor
        with netCDF4.Dataset(path) as first, h5py.File(path) as second:
            fits = alternated([partial(MRCPD(_RANK).fit, file["x"]) for file in (first, second)])
    heading("64^4 in chunks of 2 MB", "reader", "seconds", "passes", "seconds a pass")
    for name, (seconds, fit) in zip(("netCDF4", "h5py"), fits, strict=True):
        row(name, seconds, fit.report_.passes, seconds / fit.report_.passes)
