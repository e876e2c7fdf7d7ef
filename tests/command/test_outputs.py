"""The command's outputs harm nothing of the user's."""

import csv
import os
import pathlib
import stat

import pytest
from matplotlib.figure import Figure
from studies import DATA, write_folder

from tensorly_mrcpd import read_tensor
from tensorly_mrcpd.__main__ import _main

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.fixture
def fit(tmp_path):
    write_folder(tmp_path)
    return lambda *flags: _main([str(tmp_path), "--rank", "1", *map(str, flags)])


@pytest.mark.parametrize("name", ["x.png", "x.pdf", "x.svg"])
def test_our_picture_is_known_again_but_none_that_mentions_us(name, fit, tmp_path, capsys):
    assert fit("--plot", tmp_path / name) == fit("--plot", tmp_path / name) == 0
    assert "without" not in read_tensor(tmp_path).attrs["source"]
    (figure := Figure()).text(0, 0, "tensorly-mrcpd")
    figure.savefig(tmp_path / name, metadata={"Title": "tensorly-mrcpd"})
    before = (tmp_path / name).read_bytes()
    assert fit("--plot", tmp_path / name) == 1
    assert "would overwrite" in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == before
    assert read_tensor(tmp_path).shape == DATA.shape


@pytest.mark.parametrize(
    "edit", [lambda text: text.replace("\n", ",mine\n"), lambda text: text + "Checked in May\n"]
)
def test_loadings_that_the_user_has_added_to_are_the_users(edit, fit, tmp_path):
    out = tmp_path / "l.csv"
    assert fit("--loadings", out) == 0
    out.write_text(text := edit(out.read_text()))
    assert (fit("--loadings", out), out.read_text()) == (1, text)


@on_posix
def test_a_saved_file_keeps_its_permissions_and_its_links(fit, tmp_path):
    (real := tmp_path / "real.csv").touch(0o640)
    (tmp_path / "soft.csv").symlink_to(real)
    (tmp_path / "hard.csv").hardlink_to(real)
    before = real.stat().st_mode
    with pytest.warns(UserWarning, match="left out"):
        read_tensor(tmp_path)
    assert fit("--loadings", tmp_path / "soft.csv", "--out", tmp_path / "new.npz") == 0
    assert (tmp_path / "soft.csv").is_symlink()
    assert (tmp_path / "hard.csv").read_text().startswith("mode,label")
    assert real.stat().st_mode == before
    modes = (stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("new.npz", "s1.csv"))
    assert len(set(modes)) == 1


def test_a_full_disk_leaves_the_older_file_and_no_draft(fit, tmp_path, monkeypatch):
    assert fit("--loadings", out := tmp_path / "l.csv") == 0
    before, write = (
        {path: path.read_bytes() for path in tmp_path.iterdir()},
        pathlib.Path.write_bytes,
    )

    def fail(path, content):
        write(path, content[:9])
        raise OSError("No space left on device")

    monkeypatch.setattr(pathlib.Path, "write_bytes", fail)
    assert fit("--loadings", out) == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_label_stays_in_its_cell(tmp_path):
    labels = ["CRP\r", "a\nb", 'say "x", y', "a;=1+1", "tab\tbed"]
    DATA.assign_coords(ex=labels).rename("x").to_netcdf(path := tmp_path / "x.nc")
    out = tmp_path / "l.csv"
    for _ in range(2):
        assert _main([str(path), "--rank", "1", "--loadings", str(out)]) == 0
    with out.open(newline="") as file:
        assert [row[1] for row in csv.reader(file)][10:] == labels
