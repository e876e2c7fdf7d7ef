"""What Windows, macOS and GPUs do otherwise, through stand-ins."""

import errno
import importlib
import io
import os
import platform
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from helpers import RANK, planted
from numpy.testing import assert_array_equal

from tensorly_mrcpd import MRCPD, _compiled, estimate_rank, mode_reduce, mrcpd, read_tensor
from tensorly_mrcpd.__main__ import _main
from tensorly_mrcpd._base.backends import active_backend

VALUES = planted(noise=0.01)[0]


@pytest.mark.parametrize("error", [ImportError("DLL load failed"), ModuleNotFoundError()])
def test_a_compiled_module_that_fails_to_load_says_why_once(error, monkeypatch, recwarn):
    def load(name, package=None, original=importlib.import_module):
        if name == "._kernel":
            raise error
        return original(name, package)

    monkeypatch.setattr(importlib, "import_module", load)
    monkeypatch.delenv("MRCPD_COMPILED", raising=False)
    _compiled._quickest.cache_clear()
    try:
        assert "array code" in str(MRCPD(RANK).fit(VALUES).report_)
    finally:
        _compiled._quickest.cache_clear()
    causes = [str(one.message).rpartition(": ")[2] for one in recwarn]
    assert causes == list(error.args)


def test_the_compiled_module_uses_the_vectors_that_numpy_finds(compiled):
    core = importlib.import_module("numpy._core._multiarray_umath")
    names = {"AVX512F": "AVX-512", "AVX2": "AVX2"}
    if platform.system() == "Darwin" or not core.__cpu_features__["FMA3"]:
        # macOS turns AVX-512 on only once it is used.
        names = {"AVX2": "AVX2"} if core.__cpu_features__["FMA3"] else {}
    expected = {name for feature, name in names.items() if core.__cpu_features__[feature]}
    assert {*expected, "portable"} <= set(compiled.instruction_sets())


@pytest.mark.parametrize(("code", "status"), [(errno.EINVAL, 0), (errno.ENOSPC, 1)])
def test_only_a_closed_pipe_is_no_error(code, status, tmp_path, monkeypatch):
    class Failing(io.TextIOWrapper):
        def write(self, text):
            raise OSError(code, os.strerror(code))

    np.save(tmp_path / "x.npy", VALUES)
    with Failing(open(os.devnull, "wb")) as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        assert _main([str(tmp_path / "x.npy"), "--rank", "1"]) == status


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("values", [VALUES, VALUES[:2, :2, :2, 0]])
def test_netcdf_is_read_from_a_folder_with_an_umlaut(form, values, tmp_path, monkeypatch):
    import netCDF4

    def as_on_windows(name, original=netCDF4.Dataset, **options):
        assert str(name).isascii()
        return original(name, **options)

    xr.DataArray(values, name="x").to_netcdf(tmp_path / "x.nc", format=form)
    (folder := tmp_path / "M\u00fcller").mkdir()
    monkeypatch.setattr(netCDF4, "Dataset", as_on_windows)
    assert_array_equal(read_tensor((tmp_path / "x.nc").rename(folder / "x.nc")), values)


@pytest.fixture
def torch(pytorch):
    module = importlib.import_module("torch")
    yield module
    module.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("by_library", [False, True])
def test_tf32_is_off_until_the_last_fit_has_ended(torch, by_library):
    matmul, has_entered, may_leave = torch.backends.cuda.matmul, *map(threading.Semaphore, (0, 0))
    if by_library:
        matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision("high")

    def compute():
        with active_backend().computing_on(torch.device("cpu")):
            has_entered.release()
            may_leave.acquire()

    def overlap(*_):
        if not thread.ident:
            thread.start()
            has_entered.acquire()

    thread = threading.Thread(target=compute)
    mrcpd(torch.from_numpy(VALUES), RANK, callback=overlap)
    meanwhile = matmul.fp32_precision, matmul.allow_tf32
    may_leave.release()
    thread.join()
    assert (meanwhile, matmul.fp32_precision) == (("ieee", False), "tf32")
    assert by_library or torch.get_float32_matmul_precision() == "high"


def test_no_doubles_are_made_on_a_default_device_without_them(torch, on_device, monkeypatch):
    def as_on_mps(*arguments, original=torch.tensor, **options):
        made = original(*arguments, **options)
        assert made.dtype != torch.float64
        return made

    monkeypatch.setattr(type(active_backend()), "has_double_precision", lambda *_: False)
    monkeypatch.setattr(torch, "tensor", as_on_mps)
    assert estimate_rank(VALUES) == RANK
    assert mode_reduce(VALUES).dtype == mrcpd(VALUES, RANK).weights.dtype == torch.float32
