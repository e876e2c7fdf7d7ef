"""--backend, --device and --check."""

import math

import fake_cupy
import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, compose, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd.__main__ import _main
from tensorly_mrcpd._base import placement
from tensorly_mrcpd._base.backends import active_backend
from tensorly_mrcpd._command import check, run

VALUES = planted(noise=0.01)[0]


@pytest.fixture
def small_cases(monkeypatch):
    cases = {name: case._replace(shape=(9, 8, 7), rank=2) for name, case in check._CASES.items()}
    monkeypatch.setattr(check, "_CASES", cases)


@pytest.fixture
def fit_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", VALUES)
    return ["x.npy", "--rank", str(RANK)]


def test_every_case_of_the_check_is_large_enough_to_stay_on_a_device():
    assert min(math.prod(case.shape) for case in check._CASES.values()) >= placement.SMALL_TENSOR


def test_the_check_passes(eager_backend, small_cases, passes_on_device, capsys):
    assert _main(["--check"]) == 0
    printed = capsys.readouterr().out
    assert printed.endswith(f"All {12 if eager_backend == 'pytorch' else 10} tests passed.\n")
    assert printed.count("parafac") == 8


def test_the_check_runs_on_the_device_that_is_named(strict, small_cases, passes_on_device, capsys):
    assert _main(["--check", "--backend", "cupy", "--device", "cuda:1"]) == 0
    assert "on Device(id=1)" in capsys.readouterr().out


def test_the_check_fails_on_wrong_products(
    strict, small_cases, passes_on_device, monkeypatch, capsys
):
    def in_six_bits(left, right):
        fractions, exponents = np.frexp(left @ right)
        return np.ldexp(np.round(64 * fractions) / 64, exponents)

    monkeypatch.setattr(fake_cupy.DeviceArray, "__matmul__", fake_cupy._on_device(in_six_bits))
    assert _main(["--check"]) == 1
    printed = capsys.readouterr().out
    assert "the model differs from NumPy's" in printed
    assert printed.splitlines()[-1].startswith("FAILED: plain, float64")


def test_the_check_fails_on_a_wrong_gradient(pytorch, small_cases, monkeypatch, capsys):
    backend = type(active_backend())
    right = backend.through_symmetric
    monkeypatch.setattr(backend, "through_symmetric", lambda *given: right(*given) / 2)
    assert _main(["--check"]) == 1
    assert capsys.readouterr().out.endswith("FAILED: gradient, float64; gradient, float32\n")


@pytest.mark.parametrize("command", [["--check"], []])
@pytest.mark.parametrize(
    ("name", "package", "device"),
    [("numpy", "numpy", "cuda"), ("pytorch", "torch", "cuda:99"), ("jax", "jax", "cpu:99")],
)
def test_a_missing_device_is_a_failure(command, name, package, device, capsys):
    pytest.importorskip(package)
    assert _main([*command, "--backend", name, "--device", device]) == 1
    assert f"the {name} backend cannot use {device}" in capsys.readouterr().err
    assert tl.get_backend() == "numpy"


def test_the_check_takes_no_file(fit_command):
    with pytest.raises(SystemExit, match="2"):
        _main([*fit_command, "--check"])


def test_a_file_is_fitted_and_saved_on_any_backend(backend, fit_command, passes_on_device):
    device = {"strict": "cuda:1", "jax": "cpu:1"}.get(backend, "cpu")
    flags = ["--out=f.npz", "--loadings=l.csv", "--plot=p.png", "--sample-mode=0"]
    flags += ["--equal-samples"]
    assert _main([*fit_command, *flags, "--backend", tl.get_backend(), "--device", device]) == 0
    with np.load("f.npz") as saved:
        weights, first, *others = saved.values()
    assert_allclose(compose([first * weights, *others]), VALUES, atol=0.1 * VALUES.std())


def test_the_demonstration_runs_on_a_device(strict, monkeypatch, capsys):
    monkeypatch.setattr(run, "_kinetic", lambda: run.bare(VALUES))
    assert _main(["--device", "cuda:1", "--rank", str(RANK)]) == 0
    printed = capsys.readouterr()
    assert "is fitted on the CPU" in printed.err
    ours, theirs = (float(line.split()[-1]) for line in printed.out.splitlines()[-2:])
    assert ours <= theirs < 1
