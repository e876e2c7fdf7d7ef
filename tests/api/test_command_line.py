import subprocess
import sys

import numpy as np
import pytest
from helpers import compose, planted

from tensorly_mrcpd.__main__ import _main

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


def test_without_a_file_kinetic_is_fitted_beside_parafac(tmp_path):
    command = [sys.executable, "-m", "tensorly_mrcpd"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    ours, theirs = (line.split() for line in printed.stdout.splitlines()[-2:])
    assert (ours[0], theirs[0]) == ("mrcpd", "parafac")
    assert float(ours[-1]) <= float(theirs[-1]) < 0.05


@pytest.mark.parametrize("rank", [["--rank", "3"], []])
def test_the_saved_factors_have_the_documented_names(path, capsys, rank):
    out = path.with_name("model")
    assert _main([str(path), *rank, "--out", str(out)]) == 0
    assert "at rank 3" in capsys.readouterr().out
    with np.load(out) as saved:
        assert saved.files == ["weights", "factor_0", "factor_1", "factor_2", "factor_3"]
        model = compose([saved[name] for name in saved.files[1:]], saved["weights"])
    assert np.linalg.norm(model - TENSOR) < 0.01 * np.linalg.norm(TENSOR)
    assert sorted(file.name for file in path.parent.iterdir()) == ["model", "tensor.npy"]


def test_an_unclear_rank_is_guessed_with_a_note(path, capsys):
    np.save(path, np.random.default_rng(0).standard_normal((4, 4, 4)))
    assert _main([str(path)]) == 0
    assert "no clear rank" in capsys.readouterr().err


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
        (lambda path: np.save(path, np.full((2, 2, 2), np.nan)), "8 NaN"),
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
