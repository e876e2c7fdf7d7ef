"""Planted tensors, and measures that owe nothing to the package under test."""

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

SHAPE, RANK = (6, 7, 5, 8), 3
# At that rank, compression shrinks the first mode of this shape.
LONG_SHAPE = (40, 7, 5, 8)


def draw_factors(shape=SHAPE, rank=RANK, seed=0, kind="normal"):
    rng = np.random.default_rng(seed)
    draw = {
        "normal": rng.standard_normal,
        "positive": lambda size: rng.random(size) ** 2,
        "complex": lambda size: rng.standard_normal(size) + 1j * rng.standard_normal(size),
    }[kind]
    return [draw((size, rank)) for size in shape]


def compose(factors, weights=None):
    total = np.ones(factors[0].shape[1]) if weights is None else weights
    for factor in factors:
        total = (total[..., None, :] * factor).reshape(-1, factor.shape[1])
    return total.sum(axis=-1).reshape([len(factor) for factor in factors])


def add_noise(tensor, level, seed=0):
    noise = np.random.default_rng([seed, 7]).standard_normal(tensor.shape)
    return tensor + level * np.linalg.norm(tensor) / np.linalg.norm(noise) * noise


def planted(shape=SHAPE, rank=RANK, noise=0.0, seed=0, kind="normal"):
    factors = draw_factors(shape, rank, seed, kind)
    return add_noise(compose(factors), noise, seed), factors


def bells(size, centres, width):
    """Smooth spectra: a column for each centre, on an axis from 0 to 1."""
    return np.exp(-0.5 * ((np.linspace(0, 1, size)[:, None] - np.array(centres)) / width) ** 2)


def mixtures(seed, noise, apart=0.2):
    """Three compounds in 30 samples. In the last mode, two of their peaks lie ``apart``."""
    scores = 0.05 + np.random.default_rng(seed).random((30, 3))
    factors = [scores, bells(14, [0.25, 0.5, 0.75], 0.15), bells(10, [0.2, 0.7, 0.7 + apart], 0.2)]
    return add_noise(compose(factors), noise, seed), factors


def with_scatter(seed):
    """Three dyes under two ridges of scatter; the matrix that cuts those out; and the factors."""
    rng, emission, excitation = (
        np.random.default_rng(seed),
        300 + 6.0 * np.arange(42),
        240 + 8.0 * np.arange(21),
    )
    factors = [
        0.1 + rng.random((20, 3)),
        bells(42, [0.18, 0.49, 0.73], np.array([0.09, 0.14, 0.16])),
        bells(21, [0.22, 0.5, 0.75], np.array([0.11, 0.18, 0.19])),
    ]
    shifts = [emission[:, None] - order * excitation for order in (1, 2)]
    scatter = sum(5 * np.exp(-((shift / 5) ** 2)) for shift in shifts)
    tensor = compose(factors) + scatter + 0.005 * rng.standard_normal((20, 42, 21))
    return tensor, (shifts[0] > 14) & (abs(shifts[1]) > 14), factors


def words(shown):
    return " ".join(str(shown).split())


def hide(shape, share, seed=0):
    """A mask that is false on a share of the entries."""
    return np.random.default_rng([seed, 11]).random(shape) >= share


def host(tensor):
    array = np.asarray(tl.to_numpy(tensor))
    return array.astype(np.promote_types(array.dtype, np.float64))


def on_backend(factors, weights=None):
    weights = None if weights is None else tl.tensor(weights)
    return tl.cp_tensor.CPTensor((weights, [tl.tensor(factor) for factor in factors]))


def dense(model):
    return compose([host(factor) for factor in model.factors], host(model.weights))


def error(tensor, model, mask=True):
    tensor = np.asarray(tensor)
    tensor = tensor.astype(np.promote_types(tensor.dtype, np.float64))
    residual = np.where(mask, tensor - dense(model), 0)
    return np.linalg.norm(residual) / np.linalg.norm(np.where(mask, tensor, 0))


def congruence(true, found):
    """The worst cosine between a true component and its match."""
    cosines = 1
    for first, second in zip(true, map(host, found), strict=True):
        norms = np.outer(np.linalg.norm(first, axis=0), np.linalg.norm(second, axis=0))
        cosines = cosines * np.abs(first.conj().T @ second) / norms
    return cosines[linear_sum_assignment(cosines, maximize=True)].min()
