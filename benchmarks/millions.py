"""Tensors of millions of entries, where the passes over the tensor are the cost."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from tensorly_mrcpd import MRCPD

from . import field, problems
from .larger_than_memory import CountingMap
from .measure import heading, row

# On a larger tensor, each call of parafac takes many minutes.
_MOST_IF_MASKED = 10**7


def real(arguments: Namespace) -> None:
    """large real tensors beside parafac (slow)"""
    field.compare("Large real tensors", problems.large_set(arguments.data))


def with_gaps(arguments: Namespace) -> None:
    """the same with a fifth hidden, as entries and as fibres (slow)"""
    wholes = (p for p in problems.large_set(arguments.data) if p.tensor.size <= _MOST_IF_MASKED)
    hidings = problems.with_missing, problems.without_fibres
    field.compare("With a fifth hidden", (hide(one, 0.2) for one in wholes for hide in hidings))


def planted(_: Namespace) -> None:
    """large tensors of a planted rank beside parafac"""
    sizes = [((150,) * 3, 5), ((200,) * 3, 20), ((40,) * 4, 10), ((20,) * 5, 15), ((7,) * 8, 10)]
    cases = (problems.planted(f"{shape[0]}^{len(shape)}", shape, rank) for shape, rank in sizes)
    field.compare("Planted tensors", cases)


def from_files(arguments: Namespace) -> None:
    """the passes over large real tensors: in memory, from a file, and through Dask"""
    import dask.array

    columns = ("rank", "has a ridge", "in memory", "from a file", "through Dask")
    heading("Passes", "tensor", *columns)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        path = Path(folder, "tensor.npy")
        for problem in problems.large_set(arguments.data):
            np.save(path, tensor := np.ascontiguousarray(problem.tensor))
            report, reader = MRCPD(problem.rank).fit(tensor).report_, CountingMap(path)
            MRCPD(problem.rank).fit(reader)
            lazy = dask.array.from_array(tensor, chunks=[-(-size // 2) for size in tensor.shape])
            passes = report.passes, reader.passes, MRCPD(problem.rank).fit(lazy).report_.passes
            row(problem.name, problem.rank, report.penalty > 0, *passes)
