import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import compose, hide, planted
from scipy.io import savemat
from tensorly import datasets

from tensorly_mrcpd import MRCPD, __version__
from tensorly_mrcpd.__main__ import _main, _parser

TENSOR = planted(noise=0.01)[0]


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "tensor.npy", TENSOR)
    return tmp_path / "tensor.npy"


def refusal(capsys, *arguments):
    assert _main(list(map(str, arguments))) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    (line,) = printed.err.splitlines()
    return line


def test_without_a_file_kinetic_is_fitted_beside_parafac_with_its_gaps_masked(tmp_path):
    command = [sys.executable, "-m", "tensorly_mrcpd"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    ours, theirs = (line.split() for line in printed.stdout.splitlines()[-2:])
    assert (ours[0], theirs[0]) == ("mrcpd", "parafac")
    assert float(ours[-1]) <= float(theirs[-1]) < 0.031


@pytest.mark.parametrize("rank", [["--rank", "3"], []])
def test_the_saved_factors_have_the_documented_names(path, capsys, rank):
    out = path.with_name("model")
    assert _main([str(path), *rank, "--out", str(out)]) == 0
    printed = capsys.readouterr().out
    assert "at rank 3" in printed
    assert f"Saved weights, factor_0, factor_1, factor_2, factor_3 to {out}." in printed
    with np.load(out) as saved:
        assert saved.files == ["weights", "factor_0", "factor_1", "factor_2", "factor_3"]
        model = compose([saved[name] for name in saved.files[1:]], saved["weights"])
    assert np.linalg.norm(model - TENSOR) < 0.01 * np.linalg.norm(TENSOR)
    assert sorted(file.name for file in path.parent.iterdir()) == ["model", "tensor.npy"]


def test_an_unclear_rank_is_guessed_with_a_note(path, capsys):
    np.save(path, np.random.default_rng(0).standard_normal((4, 4, 4)))
    assert _main([str(path)]) == 0
    printed = capsys.readouterr()
    assert "is a guess; set --rank" in printed.err
    assert "The rank is unclear" in printed.out


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.unlink(), "No such file"),
        (lambda path: path.write_bytes(b""), "not a whole .npy"),
        (lambda path: path.write_text("1,2\n3,4\n5,6\n"), "not a whole .npy"),
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "not a whole .npy"),
        (
            lambda path: path.write_bytes(path.read_bytes().replace(b"}", b" ", 1)),
            "not a whole .npy",
        ),
        (lambda path: np.save(path, np.array([{}, {}])), "not a whole .npy"),
        (lambda path: np.save(path, np.full((2, 2), "a")), "numbers"),
        (lambda path: np.save(path, np.ones(4)), "order 1"),
        (lambda path: np.save(path, np.ones((2, 0, 2))), "empty"),
        (lambda path: np.save(path, np.full((2, 2, 2), np.nan)), "only NaN"),
    ],
)
def test_a_bad_file_gets_one_line(path, capsys, write, message):
    write(path)
    assert message in refusal(capsys, path, "--rank", 2)


def test_a_bad_rank_or_output_gets_one_line_and_harms_nothing(path, capsys):
    before = path.read_bytes()
    assert "rank" in refusal(capsys, path, "--rank", 0)
    assert "overwrite" in refusal(capsys, path, "--out", path)
    assert "folder" in refusal(capsys, path, "--out", path.parent / "missing" / "model.npz")
    assert path.read_bytes() == before


GAPPY = np.where(hide(TENSOR.shape, 0.1), TENSOR, np.nan)
LABELLED = xr.Dataset({"x": (list("abcd"), GAPPY), "note": ("a", np.arange(6))})


def write_hdf5(path, **options):
    with h5py.File(path, "w", **options) as file:
        file["run/x"], file["note"] = GAPPY.T if options else GAPPY, [1, 2]


def write_new_mat(path):
    write_hdf5(path, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "x.npy": lambda path: np.save(path, GAPPY),
    "x.npz": lambda path: np.savez(path, x=GAPPY, note=np.array([{}])),
    "old.mat": lambda path: savemat(path, {"run": {"data": GAPPY, "name": "a"}, "note": np.eye(2)}),
    "new.mat": write_new_mat,
    "x.h5": write_hdf5,
    "x.nc": lambda path: LABELLED.to_netcdf(path, group="run", encoding={"x": {"_FillValue": -99}}),
    "classic.nc": lambda path: LABELLED.to_netcdf(path, format="NETCDF3_64BIT"),
    "bare.zarr": lambda path: zarr.array(GAPPY, store=str(path)),
    "x.zarr": lambda path: LABELLED.to_zarr(
        path, consolidated=False, encoding={"x": {"_FillValue": -99}}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_its_one_tensor_with_gaps(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert _main([str(tmp_path / name), "--rank", "3", "--out", str(tmp_path / "out.npz")]) == 0
    with np.load(tmp_path / "out.npz") as saved:
        model = compose([saved[key] for key in saved.files[1:]])
    assert np.linalg.norm(model - TENSOR) < 0.011 * np.linalg.norm(TENSOR)


def test_several_tensors_are_listed_and_one_can_be_named(tmp_path, capsys):
    np.savez(path := tmp_path / "two.npz", raw=TENSOR, small=TENSOR[0], axis=np.arange(3))
    assert refusal(capsys, path).endswith("--variable: raw (6 x 7 x 5 x 8), small (7 x 5 x 8)")
    assert "named 'typo'" in refusal(capsys, path, "--variable", "typo")
    assert _main([str(path), "--variable", "small", "--rank", "2", "--nonnegative"]) == 0
    assert "7 x 5 x 8 tensor" in capsys.readouterr().out


def test_another_format_is_told_how_to_convert(tmp_path, capsys):
    (tmp_path / "table.csv").write_text("a,b,value")
    assert "to_xarray()" in refusal(capsys, tmp_path / "table.csv")


@pytest.mark.parametrize(
    "write",
    [
        lambda out: out.write_text("notes"),
        lambda out: np.savez(out, weights=1, data=TENSOR, more=2),
    ],
)
def test_only_an_empty_file_or_a_saved_model_is_replaced(path, capsys, write):
    write(out := path.with_name("other.npz"))
    before = out.read_bytes()
    assert "holds no saved model" in refusal(capsys, path, "--out", out)
    assert out.read_bytes() == before
    out.write_bytes(b"")
    for rank in "12":
        assert _main([str(path), "--rank", rank, "--out", str(out)]) == 0


def test_advice_names_only_flags_that_exist(path, capsys):
    covid = datasets.load_covid19_serology().tensor[::4]
    for tensor in (covid, np.where(hide(covid.shape, 0.9), covid, np.nan)):
        np.save(path, tensor)
        assert _main([str(path), "--rank", "4"]) == 0
    printed = capsys.readouterr().out
    assert not re.search("l2_reg|n_iter_max|constraint=|sweep_ranks", printed)
    assert (
        {"--rank"}
        <= set(re.findall(r"--\w+", printed))
        <= set(_parser().format_usage().replace("[", " ").replace("]", " ").split())
    )


def test_an_interrupt_gets_one_line(path, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(MRCPD, "fit", interrupt)
    assert _main([str(path), "--rank", "2"]) == 130
    assert capsys.readouterr().err == "interrupted\n"


def test_the_version_is_shown_and_a_terminal_gets_a_progress_bar(path, capsys, monkeypatch):
    with pytest.raises(SystemExit):
        _main(["--version"])
    assert capsys.readouterr().out == f"tensorly-mrcpd {__version__}\n"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert _main([str(path), "--rank", "2"]) == 0
    assert "passes" in capsys.readouterr().err
