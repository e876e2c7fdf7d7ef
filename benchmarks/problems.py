"""The tensors that the benchmarks decompose."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl
from tensorly import datasets
from tensorly.tenalg import khatri_rao

COIL_OBJECTS = 20
COIL_ANGLES = range(0, 360, 5)
_LABORATORY_RANKS = {"amino": 3, "dorrit": 4, "sugar": 4, "fujita": 3}
_FIELD_RANKS = {
    "olive_oil_eem": (4, 8),
    "wastewater_eem": (4, 8),
    "dorrit_with_outliers": (4,),
    "motor_cortex": (6, 15),
    "hangzhou_metro": (5, 15, 30),
    "birmingham_parking": (5, 10, 20, 30),
    "pacific_sst": (3, 10),
    "ra_cytokines": (3,),
}
_USUAL_RANKS = {
    "hplc_pesticides": (3,),
    "hplc_tea": (4, 10),
    "gluten_eem": (2, 4),
    "immune_signalling": (5, 10),
    "wifi_mimo": (3, 8),
    "geopotential": (5, 10),
    "us_alcohol": (3, 5),
    "girls_growth": (3,),
    "kinship": (10,),
    "oral_microbiome": (3,),
}
ASSORTED_KINDS = (
    "plain",
    "collinear",
    "spread weights",
    "rank too low",
    "rank too high",
    "long mode",
    "positive",
)


@dataclass(frozen=True)
class Problem:
    """A tensor, the rank to fit, and what is known about it."""

    name: str
    tensor: np.ndarray
    rank: int
    factors: list[np.ndarray] | None = None
    mask: np.ndarray | None = None
    constraint: str | None = None

    @property
    def observed_values(self) -> np.ndarray:
        return self.tensor if self.mask is None else np.where(self.mask, self.tensor, 0)

    @property
    def options(self) -> dict[str, Any]:
        return {"mask": self.mask, "constraint": self.constraint}


def noisy_tensor(
    factors: Sequence[np.ndarray], snr_db: float, rng: np.random.Generator
) -> np.ndarray:
    """Build a CP tensor plus white noise, slice by slice to spare memory."""
    shape = tuple(len(factor) for factor in factors)
    energy = np.prod([factor.T @ factor for factor in factors], axis=0).sum()
    sigma = np.sqrt(energy / np.prod(shape)) * 10 ** (-snr_db / 20)
    half = (len(shape) + 1) // 2
    left, right = khatri_rao(factors[:half]), khatri_rao(factors[half:])
    matrix = left @ right.T
    for rows in np.array_split(matrix, 1 + matrix.size // 2**22):
        rows += sigma * rng.standard_normal(rows.shape)
    return matrix.reshape(shape)


def planted(
    name: str, shape: Sequence[int], rank: int, snr_db: float = 20, seed: int = 0
) -> Problem:
    """Standard normal factors under white noise."""
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((size, rank)) for size in shape]
    return Problem(name, noisy_tensor(factors, snr_db, rng), rank, factors)


def simulation_1(seed: int) -> Problem:
    """Five underdetermined factors: 20^5 at rank 48 and 20 dB."""
    return planted("Simulation 1", (20,) * 5, 48, seed=seed)


def simulation_2(seed: int, size: int = 50) -> Problem:
    """Two collinear factors, two of shifted sines, one standard normal; 20 dB."""
    rng = np.random.default_rng(seed)
    steps = np.array([1, 0.5, 0.5, 0.5, 0.5])
    factors = [np.cumsum(rng.standard_normal((size, 5)) * steps, axis=1) for _ in range(2)]
    angle = 4 * np.pi * np.arange(size)[:, None] / size
    factors += [np.sin(angle + np.arange(j, j + 5) * np.pi / 50) for j in (1, 6)]
    factors.append(rng.standard_normal((size, 5)))
    return Problem("Simulation 2", noisy_tensor(factors, 20, rng), 5, factors)


def kinetic(masked: bool = False) -> Problem:
    """TensorLy's fluorescence data, whose missing entries are stored as zeros."""
    data = datasets.load_kinetic()
    if masked:
        return Problem("Kinetic, masked", data.tensor, 4, mask=~data.missing_values_position)
    return Problem("Kinetic", data.tensor, 4)


def indian_pines() -> Problem:
    """TensorLy's hyperspectral image."""
    return Problem("Indian Pines", datasets.load_indian_pines().tensor, 20)


def eeg(folder: Path, name: str) -> Problem:
    """One of the two EEG tensors."""
    return Problem(name, np.load(folder / f"{name}.npy").astype(np.float64), 8)


def coil(folder: Path) -> Problem:
    """The first twenty objects of COIL-100 as row x column x colour x image."""
    from PIL import Image

    images = [
        np.asarray(Image.open(folder / f"obj{number}__{angle}.png").convert("RGB"))
        for number in range(1, COIL_OBJECTS + 1)
        for angle in COIL_ANGLES
    ]
    return Problem("COIL-100", np.stack(images, axis=-1).astype(np.float64, order="C"), 10)


def with_gaps(name: str, tensor: np.ndarray, rank: int) -> Problem:
    """Mask any NaN, and store it as zero."""
    mask = np.isfinite(tensor)
    return Problem(name, np.where(mask, tensor, 0.0), rank, mask=None if mask.all() else mask)


def _from_file(name: str, folder: Path) -> Problem:
    rank = _LABORATORY_RANKS.get(name) or _FIELD_RANKS[name][0]
    return with_gaps(name, np.load(folder / f"{name}.npy").astype(np.float64), rank)


def field_set(folder: Path | None) -> Iterator[Problem]:
    """Tensors of unlike kinds as their owners stored them, at the ranks that people try."""
    for whole in real_tensors(folder, list(_FIELD_RANKS)):
        yield from (replace(whole, rank=rank) for rank in _FIELD_RANKS[whole.name])


def usual_set(folder: Path | None) -> Iterator[Problem]:
    """Tensors of the sizes that TensorLy's users have, with their own gaps."""
    return _from_archive(folder, _USUAL_RANKS)


def _from_archive(
    folder: Path | None, ranks_by_name: dict[str, Sequence[int]]
) -> Iterator[Problem]:
    if folder is None or not (folder / "usual.npz").exists():
        print(f"Skipped {', '.join(ranks_by_name)}: give the folder of usual.npz with --data.")
        return
    with np.load(folder / "usual.npz") as tensors:
        for name, ranks in ranks_by_name.items():
            yield from (with_gaps(name, tensors[name].astype(np.float64), rank) for rank in ranks)


def large_set(folder: Path | None) -> Iterator[Problem]:
    """Real tensors of more than a million entries, each at two ranks. The largest comes last."""
    yield from (replace(indian_pines(), rank=rank) for rank in (6, 12))
    for whole in real_tensors(folder, ["eeg_raw", "eeg_timefreq"]):
        yield from (replace(whole, rank=rank) for rank in (8, 12))
    yield from _from_archive(folder, {"nyc_taxi": (8, 12)})
    for whole in real_tensors(folder, ["coil-100"]):
        yield from (replace(whole, rank=rank) for rank in (10, 20))


def laboratory_set(folder: Path | None) -> Iterator[Problem]:
    """Tensors of the size that most users have, with their gaps masked."""
    yield from real_tensors(folder, list(_LABORATORY_RANKS))
    yield with_gaps("COVID-19", datasets.load_covid19_serology().tensor, 3)
    yield with_gaps("IL-2", datasets.load_IL2data().tensor, 3)
    yield kinetic(masked=True)


def real_tensors(folder: Path | None, names: Sequence[str]) -> Iterator[Problem]:
    """Load the named tensors from `folder`, saying which are skipped."""
    loaders: dict[str, Callable[[Path], Problem]] = {
        "eeg_raw": lambda root: eeg(root, "eeg_raw"),
        "eeg_timefreq": lambda root: eeg(root, "eeg_timefreq"),
        "coil-100": lambda root: coil(root / "coil-100"),
        **{name: partial(_from_file, name) for name in (*_LABORATORY_RANKS, *_FIELD_RANKS)},
    }
    for name in names:
        if folder is None:
            print(f"Skipped {name}: give its folder with --data.")
            continue
        try:
            yield loaders[name](folder)
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error.filename} is missing.")


def cut_of(whole: Problem, seed: int, limit: float = 6e5, least_rank: int = 3) -> Problem:
    """A quarter to all of ``limit`` entries of a tensor, its modes shuffled, at a rank up to 12."""
    rng = np.random.default_rng(seed)
    tensor = whole.tensor if whole.mask is None else np.where(whole.mask, whole.tensor, np.nan)
    n_entries = rng.uniform(limit / 2, limit)
    while tensor.size > n_entries:
        mode = rng.choice(tensor.ndim, p=np.square(tensor.shape) / np.square(tensor.shape).sum())
        size = tensor.shape[mode]
        start = rng.integers(size // 3 + 1)
        kept = slice(None, None, 2) if rng.random() < 0.5 else slice(start, start + 2 * size // 3)
        tensor = tensor[(slice(None),) * mode + (kept,)]
    tensor = np.ascontiguousarray(tensor.transpose(rng.permutation(tensor.ndim)))
    rank = int(rng.integers(least_rank, 13))
    return with_gaps(f"{whole.name} cut to {tensor.shape}, rank {rank}", tensor, rank)


def with_missing(problem: Problem, share: float, seed: int = 0) -> Problem:
    """Hide a share of the entries at random, and store them as zeros."""
    mask = np.random.default_rng(seed).random(problem.tensor.shape) >= share
    return _hidden(problem, mask, f"{share:.0%} missing")


def without_fibres(problem: Problem, share: float, seed: int = 0) -> Problem:
    """Hide a share of the fibres along the last mode."""
    shape = problem.tensor.shape
    mask = np.random.default_rng(seed).random((*shape[:-1], 1)) >= share
    return _hidden(problem, np.broadcast_to(mask, shape).copy(), f"{share:.0%} of fibres missing")


def _hidden(problem: Problem, mask: np.ndarray, how: str) -> Problem:
    mask = mask if problem.mask is None else mask & problem.mask
    return replace(problem, name=f"{problem.name}, {how}", tensor=problem.tensor * mask, mask=mask)


def cell_communication(rank: int = 10, seed: int = 0) -> Problem:
    """Like Tensor-cell2cell's: context, ligand-receptor pair, sender and receiver; 90% missing.

    A score exists only if the context has both cell types, the sender expresses the ligand, and
    the receiver the receptor. Some pairs are expressed far more widely than others.
    """
    rng = np.random.default_rng([seed, 4])
    shape = n_contexts, n_pairs, n_types, _ = 12, 1054, 10, 10
    factors = [rng.gamma(0.7, size=(size, rank)) for size in shape]
    tensor = np.maximum(noisy_tensor(factors, 15, rng), 0)
    has_type = rng.random((n_contexts, 1, n_types)) < 0.9
    shares = rng.beta(2, 4, (2, 1, n_pairs, 1))
    sends, receives = has_type & (rng.random((2, n_contexts, n_pairs, n_types)) < shares)
    mask = sends[..., None] & receives[:, :, None]
    return Problem("cell communication", tensor * mask, rank, factors, mask, "nonnegative")


def smooth_tables() -> Iterator[Problem]:
    """Functions of five to seven parameters on a grid, without noise."""

    def grid(*shape: int) -> Sequence[np.ndarray]:
        return np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")

    a, b, c, d, e = grid(14, 12, 9, 12, 8)
    yield Problem("a front", np.tanh((a - b) / (0.2 + c)) * np.exp(d * e) + np.log1p(a + c * d), 10)
    x = grid(7, 6, 7, 6, 6, 5)
    wave = np.sin(3 * x[0] * x[1] + x[2] * x[5]) / (1 + x[3] ** 2 + x[4] * x[0])
    yield Problem("a wave", wave + np.sqrt(0.1 + sum(one**2 for one in x)), 10)
    links = enumerate(itertools.pairwise(grid(*[5] * 7)), 1)
    yield Problem("a chain", 1 / (1 + sum(n / 4 * left * right for n, (left, right) in links)), 10)


def small_tensors() -> Iterator[Problem]:
    """Tensors of under 10,000 entries, where a fit is mostly Python's overhead."""
    yield planted("4 x 5 x 6", (4, 5, 6), 2)
    yield planted("20^3", (20,) * 3, 5)
    yield planted("9^4", (9,) * 4, 4)
    yield planted("6^5", (6,) * 5, 3)
    yield replace(planted("20^3 of true rank 8", (20,) * 3, 8), rank=4)
    yield Problem("10^3, uniform noise", np.random.default_rng(0).random((10,) * 3), 3)
    yield Problem("IL-2, gaps as zeros", np.nan_to_num(datasets.load_IL2data().tensor), 3)


def assorted_kind(seed: int) -> str:
    return ASSORTED_KINDS[seed % len(ASSORTED_KINDS)]


def assorted(seed: int) -> Problem:
    """One of an endless series of unlike problems; the seed picks kind and order."""
    rng = np.random.default_rng([seed, 1])
    kind = assorted_kind(seed)
    order = 3 + seed % 6
    side = (10 ** rng.uniform(4.2, 5.5)) ** (1 / order)
    shape = [max(2, round(side * rng.uniform(0.6, 1.5))) for _ in range(order)]
    if kind == "long mode":
        shape = [max(2, round(size * 60 ** (-1 / (order - 1)))) for size in shape]
        shape[rng.integers(order)] = int(rng.integers(1000, 4000))
    true_rank = int(rng.integers(3, 13))
    factors = [_assorted_factor(kind, size, true_rank, rng) for size in shape]
    if kind == "spread weights":
        factors[0] = factors[0] * np.geomspace(1, 100, true_rank)
    rank = {
        "rank too low": max(2, true_rank - int(rng.integers(1, 5))),
        "rank too high": true_rank + int(rng.integers(1, 5)),
    }.get(kind, true_rank)
    snr_db = 10 * int(rng.integers(5))
    name = f"{seed}: {kind}, {'x'.join(map(str, shape))}, rank {rank}, {snr_db} dB"
    return Problem(name, noisy_tensor(factors, snr_db, rng), rank, factors)


def _assorted_factor(kind: str, size: int, rank: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "positive":
        return rng.random((size, rank))
    factor = rng.standard_normal((size, rank))
    if kind == "collinear":
        cosine = rng.uniform(0.5, 0.95)
        return np.sqrt(1 - cosine) * factor + np.sqrt(cosine) * rng.standard_normal((size, 1))
    return factor / tl.norm(factor, axis=0)
