import contextlib
import io
import os
import re
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from helpers import compose, draw_factors, hide, planted, words
from scipy.io import savemat
from scipy.ndimage import gaussian_filter1d
from tensorly import datasets

from tensorly_mrcpd import MRCPD, __version__
from tensorly_mrcpd.__main__ import _main, _parser
from tensorly_mrcpd._files import readers
from tensorly_mrcpd._files.found import Request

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
        (lambda path: path.write_text("1,2\n3,4\n5,6\n"), "not a long table"),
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


@pytest.mark.parametrize(
    ("head", "advice"),
    [
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"\x1f\x8b", "unpack"),
        (b"\0\1\2", "not a whole"),
    ],
)
def test_another_format_is_told_how_to_convert(tmp_path, capsys, head, advice):
    (tmp_path / "table").write_bytes(head)
    assert advice in refusal(capsys, tmp_path / "table")


@pytest.mark.parametrize("n_lost", [1, 3000])
@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name])
def test_a_truncated_file_gets_one_line(name, n_lost, tmp_path, capsys):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-n_lost])
    assert re.search("truncated|not a whole", refusal(capsys, path, "--rank", 1))


@pytest.mark.parametrize("limit", [0, 10**6])
def test_a_damaged_chunk_gets_one_line_whenever_it_is_read(limit, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(readers, "_MAX_LOADED", limit)
    zarr.array(TENSOR, store=str(path := tmp_path / "x.zarr"), chunks=(3, 7, 5, 8))
    max((one for one in path.rglob("*0") if one.is_file()), key=str).write_bytes(b"junk")
    assert "not a whole" in refusal(capsys, path, "--rank", 1)


def test_a_file_that_fits_in_memory_is_read_once(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "x.h5")
    read, sizes = h5py.Dataset.__getitem__, []
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda *a: sizes.append((got := read(*a)).size) or got
    )
    assert _main([str(tmp_path / "x.h5"), "--rank", "3"]) == 0
    assert sizes == [TENSOR.size]


def test_hdf5_is_found_behind_a_user_block_and_a_link(tmp_path, capsys):
    with h5py.File(path := tmp_path / "x", "w", userblock_size=2048) as file:
        file["detector/data"], file["entry"] = TENSOR, h5py.SoftLink("/detector")
    for variable in ([], ["--variable", "entry/data"], ["--va", "detector/data"]):
        assert _main([str(path), "--rank", "1", *variable]) == 0


def cell(*items, shape=None):
    made = np.empty(len(items), object)
    for at, item in enumerate(items):
        made[at] = item
    return made.reshape(shape or (1, -1))


def read(path, **request):
    return readers.tensor_in(Request(path, **request), contextlib.ExitStack())


def test_a_matlab_dataset_is_read_with_its_exclusions_and_labels(tmp_path):
    kept, none = ([1, 2, 4, 6], [2, 3, 4], [1, 2, 3, 4, 5]), np.zeros((0, 0))
    fields = {
        "data": TENSOR[..., 0],
        "include": cell(*(np.array([one]) for one in kept), shape=(3, 1)),
        "label": cell(np.array(list("uvwxyz")), "code", none, "", none, "", shape=(3, 2)),
        "axisscale": cell(none, "", 300.0 + np.arange(7)[None], "nm", none, "", shape=(3, 2)),
        "title": cell("Sample", "", "Emission", "", "", "", shape=(3, 2)),
    }
    savemat(path := tmp_path / "x.mat", {"EEM": fields})
    found = read(path)
    assert np.array_equal(
        found.values, TENSOR[..., 0][np.ix_(*(np.array(one) - 1 for one in kept))]
    )
    labels = {name: list(values) for name, (_, values, _) in found.labels.items()}
    assert labels == {"Sample": list("uvxz"), "Emission": [301, 302, 303], "mode_2": kept[2]}
    assert read(path, variable="EEM.data").shape == (6, 7, 5)


def test_a_matlab_cell_of_matrices_is_stacked_in_either_format(tmp_path):
    savemat(tmp_path / "old.mat", {"eems": cell(*TENSOR[..., 0])})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        parts = [file.create_dataset(f"#refs#/{n}", data=x.T) for n, x in enumerate(TENSOR[..., 0])]
        file.create_dataset("eems", data=[[part.ref] for part in parts], dtype=h5py.ref_dtype)
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("old.mat", "new.mat"):
        assert np.array_equal(read(tmp_path / name).values, TENSOR[..., 0])


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (cell(np.eye(3), np.eye(4)), "unlike sizes, such as 3 x 3 and 4 x 4"),
        ({"subs": np.ones((5, 3)), "vals": np.ones((5, 1)), "size": [8, 9, 10]}, "sparse tensor"),
    ],
)
def test_what_matlab_holds_that_is_no_tensor_is_named(contents, cause, tmp_path, capsys):
    savemat(tmp_path / "x.mat", {"X": contents})
    assert cause in (line := refusal(capsys, tmp_path / "x.mat"))
    assert "X.subs" not in line


def test_a_code_marks_gaps_in_an_array(path):
    np.save(path, np.nan_to_num(GAPPY, nan=-999))
    assert np.array_equal(read(path, missing=["-999"]).values.mask, np.isnan(GAPPY))


def test_labels_and_errors_reach_the_loadings_and_the_picture(tmp_path, capsys):
    genes = ["=1+1", "SEPT2", "007", "IL-6", "\u03b1", "-1", "a,b"]
    coords = {"a": pd.date_range("2020", periods=6), "b": genes, "c": np.arange(5) - 2.5}
    data = LABELLED.assign_coords(coords).where(lambda one: one.b != "IL-6")["x"]
    data.to_netcdf(path := tmp_path / "x.nc")
    outputs = ["--loadings", str(tmp_path / "l.csv"), "--plot", str(tmp_path / "p.svg")]
    for _ in range(2):
        assert _main([str(path), "--rank", "3", "--sample-mode", "a", *outputs]) == 0
    assert "these rows: IL-6" in " ".join(capsys.readouterr().out.split())
    assert "SEPT2" in (tmp_path / "p.svg").read_text()
    table = dict(list(pd.read_csv(tmp_path / "l.csv").groupby("mode")))
    assert list(table["b"].label) == ["'=1+1", "'SEPT2", "'007", "IL-6", "\u03b1", "'-1", "a,b"]
    assert (table["a"].label.iloc[1], table["c"].label.iloc[0]) == ("2020-01-02 00:00:00", "-2.5")
    model = MRCPD(3, mask="finite").fit(data).to_xarray(sample_mode="a")
    for column, name in {"component": "c_loading", "error": "c_error"}.items():
        assert np.allclose(table["c"].filter(like=f"{column}_"), model[name], rtol=1e-3)


@pytest.mark.parametrize(("flag", "name"), [("--loadings", "notes.csv"), ("--plot", "photo.png")])
def test_no_file_of_the_users_is_replaced(flag, name, path, capsys):
    (other := path.with_name(name)).write_text("mine")
    assert "would overwrite" in refusal(capsys, path, flag, other)
    assert other.read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--sample-mode", "donor"], "the modes are: 0 to 3"),
        (["--plot", "x.bmp"], "must end in"),
        (["--modes", "a,b,c"], "holds arrays"),
        (["--missing", "n.d."], "must be a number"),
        (["--out", "x", "--loadings", "x"], "a file of their own"),
        (["--color-by", "status"], "needs --plot"),
        (["--color-by", "status", "--plot", "x.png"], "no coordinate"),
    ],
)
def test_a_bad_flag_is_refused_before_the_fit(flags, cause, path, capsys):
    assert cause in refusal(capsys, path, *flags)


def test_an_unclear_rank_is_the_highest_that_holds_up(path, capsys):
    """Two components are in every sample, and a third in only one."""
    factors = draw_factors((12, 20, 15))
    factors[0][1:, 2], factors[0][0, 2] = 0, 2
    noise = gaussian_filter1d(np.random.default_rng(0).standard_normal((12, 20, 15)), 1, axis=1)
    np.save(path, compose(factors, np.array([5, 3, 1])) + 0.3 * noise)
    assert _main([str(path)]) == 0
    printed = capsys.readouterr()
    assert "The highest rank that holds up is 2." in words(printed.out)
    assert "tensor at rank 2" in printed.out
    assert "rank 2 is the highest that holds up" in printed.err
    assert "The rank is only a guess" in printed.out
    assert not re.search("can be interpreted|can interpret", words(printed.out))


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


def write_table(path, values=TENSOR[..., 0], last="marker"):
    axes = {"donor": list("uvwxyz"), "day": range(7), last: ["NO", "NO2", "O3", "PM10", "count"]}
    table = xr.DataArray(values, axes).to_series().reset_index(name="level")
    table.assign(status=np.where(table.donor < "x", "ill", "well")).to_csv(path, index=False)
    return str(path)


def test_what_was_read_is_said_and_a_column_colours_the_picture(tmp_path, capsys):
    path, picture = write_table(tmp_path / "x.csv"), tmp_path / "x.svg"
    assert _main([path, "--rank", "2", "--plot", str(picture), "--color-by", "status"]) == 0
    said = f"Read {path} (a long table of 'level'): donor (6) x day (7) x marker (5)."
    assert capsys.readouterr().out.splitlines()[0] == said
    assert "well" in picture.read_text()


@pytest.mark.parametrize("scales", [[1, 1, 1, 1, 1], [1, 1, 1, 1, 1e3], [1, 1, 1, 1e3, 1e3]])
def test_only_variables_that_swamp_the_others_get_a_note(scales, tmp_path, capsys):
    values = np.random.default_rng(0).uniform(1, 3, (6, 7, 5)) * scales
    assert _main([write_table(tmp_path / "x.csv", values), "--rank", "1"]) == 0
    note = capsys.readouterr().err
    assert ("count of 'marker'" in note, "PM10" in note) == (scales[-1] > 1, scales[-2] > 1)


def test_a_console_that_lacks_a_letter_or_has_closed_loses_no_fit(tmp_path):
    path, out = write_table(tmp_path / "x.csv", last="\u03bb"), tmp_path / "model.npz"
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as closed:
        for console in (io.TextIOWrapper(io.BytesIO(), "cp1252"), closed):
            with contextlib.redirect_stdout(console):
                assert _main([path, "--rank", "2", "--out", str(out)]) == 0
            assert np.load(out).files[0] == "weights"
            out.unlink()


def test_results_may_lie_in_a_folder_of_matrices_but_not_in_a_zarr_store(tmp_path, capsys):
    for at, matrix in enumerate(TENSOR[..., 0]):
        pd.DataFrame(matrix).to_csv(tmp_path / f"{at}.csv")
    outputs = ["--loadings", str(tmp_path / "l.csv"), "--out", str(tmp_path / "m.npz")]
    for _ in range(2):
        assert _main([str(tmp_path), "--rank", "2", *outputs]) == 0
        assert "sample (6) x row (7) x column (5)" in capsys.readouterr().out
    zarr.array(TENSOR, store=str(store := tmp_path / "x.zarr"))
    assert "overwrite the tensor" in refusal(capsys, store, "--out", store / "m.npz")


def test_jobs_go_to_the_fit_and_change_no_result(path, capsys, monkeypatch):
    seen, fit = [], MRCPD.fit
    monkeypatch.setattr(MRCPD, "fit", lambda *a: seen.append(a[0].n_jobs) or fit(*a))
    for name, flags in {"all": [], "most": ["--jobs", "-2"]}.items():
        assert _main([str(path), *flags, "--out", str(path.with_name(f"{name}.npz"))]) == 0
    with np.load(path.with_name("all.npz")) as one, np.load(path.with_name("most.npz")) as other:
        assert (seen, one["factor_0"].tolist()) == ([None, -2], other["factor_0"].tolist())
    capsys.readouterr()
    assert "--jobs must be a number of cores" in refusal(capsys, path, "--jobs", 0)
