"""What the user can say of the files: which ones, how to read them, and what a header holds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from studies import DATA, MODES, TASTES, assert_is, long, matrices, wide, write_folder, write_sheets

from tensorly_mrcpd import read_tensor
from tensorly_mrcpd.__main__ import _main


@pytest.fixture
def folder(tmp_path):
    folder = write_folder(tmp_path / "eems [2024]")
    (0 * matrices()["s1"]).to_csv(folder / "blank.csv")
    return folder


@pytest.mark.parametrize(
    "choose",
    [
        lambda folder: folder / "s*.csv",
        lambda folder: f"{folder.parent}/**/s*",
        lambda folder: [folder / "s10.csv", str(folder / "s?.csv"), folder / "s1.csv"],
        lambda folder: folder.glob("s*"),
        lambda folder: pd.Series(list(folder.glob("s*"))),
    ],
)
def test_a_pattern_or_a_list_chooses_the_samples(choose, folder):
    assert_is(read_tensor(choose(folder)))


def test_a_list_of_more_samples_describes_those_that_are_chosen(folder):
    names = ["blank", *(f"q{at}" for at in range(9)), "s1", "s10", "s2"]
    sites = pd.Series([f"at {name}" for name in names], pd.Index(names, name="name"), name="site")
    sites.to_csv(folder / "sites.csv")
    assert read_tensor(folder / "s*")["site"].values.tolist() == ["at s1", "at s2", "at s10"]


def test_subfolders_are_named_and_a_pattern_or_their_list_reads_them(tmp_path):
    days = [write_folder(tmp_path / day) for day in ("mon", "tue")]
    with pytest.raises(ValueError, match=r"Subfolders such as 'mon'.*pattern"):
        read_tensor(tmp_path)
    for given in (tmp_path / "*" / "*.csv", days):
        found = read_tensor(given)
        assert found["sample"].values.tolist()[2:4] == ["mon/s10", "tue/s1"]
        assert_allclose(found[3:], DATA)


@pytest.mark.parametrize(
    ("choose", "error", "cause"),
    [
        (lambda folder: folder / "*.txt", FileNotFoundError, "no file matches"),
        (lambda folder: [folder / "s1.csv", folder / "s3.csv"], FileNotFoundError, r"s3\.csv"),
        (lambda _: [], ValueError, "empty"),
        (lambda _: list(matrices().values()), TypeError, r"pandas\.concat"),
        (lambda _: matrices(), TypeError, r"pandas\.concat"),
        (lambda _: pd.DataFrame(), ValueError, "the DataFrame is empty"),
        (lambda _: matrices()["s1"], ValueError, "holds one matrix"),
    ],
)
def test_a_choice_of_nothing_is_refused(choose, error, cause, folder):
    with pytest.raises(error, match=cause):
        read_tensor(choose(folder))


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"split": ""}, {"reader": "csv"}, {"split": "_"}]
)
def test_a_bad_keyword_is_named(options, folder):
    with pytest.raises((TypeError, ValueError), match=r"`(decimal|split|reader)` must|around '_'"):
        read_tensor(folder, **options)


FRAMES = {
    "long": long(),
    "long, sorted": long().sort_values("level"),
    "long, nullable": long().convert_dtypes().astype({"sample": "category"}),
    "long, joined": pd.concat(
        {k: x.drop(columns="sample").reset_index(drop=True) for k, x in long().groupby("sample")},
        names=["sample"],
    ),
    "a series": DATA.to_series(),
    "wide": wide(),
    "wide, with columns of labels": wide().reset_index(),
    "a header of two levels": DATA.to_series().unstack(["em", "ex"]),
    "the same, with a column of labels": DATA.to_series().unstack(["em", "ex"]).reset_index(),
    "a pivot table": long().pivot_table(index=["sample", "em"], columns="ex"),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_dataframe_is_read_exactly_and_left_as_it_was(form):
    before = FRAMES[form].copy()
    xr.testing.assert_equal(read_tensor(FRAMES[form]), DATA)
    xr.testing.assert_equal(read_tensor(FRAMES[form], modes=MODES[::-1]), DATA.T)
    assert FRAMES[form].equals(before)


def test_matrices_that_pandas_has_joined_need_no_names():
    frames = {k: one.rename_axis(index=None, columns=None) for k, one in matrices(DATA / 7).items()}
    assert_is(read_tensor(pd.concat(frames)), DATA / 7)
    xr.testing.assert_equal(read_tensor(pd.concat(frames), modes=MODES), DATA / 7)


def test_a_reader_takes_any_format_and_its_labels_are_not_guessed(tmp_path):
    write_folder(tmp_path, form=pd.DataFrame.to_json, suffix=".json")

    def read(path):
        return pd.read_json(path, convert_axes=False) if path.suffix == ".json" else None

    (tmp_path / "notes.txt").write_text("by whom")
    xr.testing.assert_allclose(read_tensor(tmp_path, reader=read, modes=MODES), DATA)
    with pytest.warns(UserWarning, match="first column is read as values"):
        found = read_tensor(tmp_path / "*.json", reader=lambda p: read(p).reset_index().to_numpy())
    assert_allclose(found[..., 1:], DATA)


def test_the_row_numbers_that_a_reader_leaves_are_not_matched(tmp_path):
    write_folder(tmp_path, form=lambda m: m.sort_values(250).to_csv())
    found = read_tensor(tmp_path, reader=lambda p: pd.read_csv(p).sort_values("em").iloc[:, 1:])
    assert_allclose(found, DATA)


def test_a_failing_reader_is_named_with_its_file(folder):
    with pytest.raises(ValueError, match=r"`reader` cannot read, 'blank\.csv': KeyError") as caught:
        read_tensor(folder, reader=lambda path: pd.read_csv(path)["nm"])
    assert isinstance(caught.value.__cause__, KeyError)
    with pytest.raises(ValueError, match=r"two modes.* shape \(3,\) \(file 'blank\.csv'\)"):
        read_tensor(folder, reader=lambda _: np.ones(3))


SERA = xr.DataArray(
    np.random.default_rng(0).random((7, 3, 4)).round(4),
    {
        "subject_id": [f"p{at}" for at in range(7)],
        "isotype": ["FcR_2A", "IgA", "IgG1"],
        "antigen": ["N", "RBD", "S1", "S2"],
    },
)
SERA[:, 1, 0] = np.nan
SEROLOGY = SERA.to_series().dropna().unstack([1, 2])
JOINED = SEROLOGY.set_axis(SEROLOGY.columns.map("_".join), axis=1)


@pytest.mark.parametrize("modes", [None, SERA.dims])
def test_names_are_split_into_modes_and_other_columns_describe_the_rows(modes, tmp_path):
    table = JOINED.copy()
    table.insert(0, "age_years", [61, 35, 47, 35, 29, 50, 72])
    table.insert(0, "sex", list("mfmfmff"))
    table.to_csv(path := tmp_path / "sera.csv")
    with pytest.raises(ValueError, match='give `split` "_"'):
        read_tensor(path)
    for given in (path, table, table.reset_index()):
        assert_is(found := read_tensor(given, split="_", modes=modes), SERA)
        assert found.dims == (modes or ("subject_id", "column", "column_2"))
        assert found["age_years"].values[0] == 61


def test_split_names_beside_two_labels_or_in_a_folder_give_four_modes(tmp_path):
    expected = xr.concat([SERA, 2 * SERA], pd.Index([0, 7], name="day"))
    pd.concat({0: JOINED, 7: 2 * JOINED}, names=["day"]).to_csv(path := tmp_path / "sera.txt")
    assert_is(read_tensor(path, split="_"), expected)
    for day, factor in {0: 1, 7: 2}.items():
        (factor * JOINED).to_csv(tmp_path / f"{day}.csv")
    for given in (path, tmp_path / "*.csv"):
        xr.testing.assert_equal(read_tensor(given, split="_", modes=expected.dims), expected)


def test_a_measurement_that_does_not_split_is_named():
    with pytest.warns(UserWarning, match="'titre' is left out"):
        assert_is(read_tensor(JOINED.assign(titre=np.arange(7) / 8), split="_"), SERA)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("data", [DATA, TASTES], ids=["numbered", "named"])
@pytest.mark.parametrize("values", [None, "level"])
@pytest.mark.parametrize("n_labels", [1, 2])
def test_a_pivot_table_keeps_the_names_of_its_modes(n_labels, values, data, suffix, tmp_path):
    table = long(data).pivot_table(values, list(MODES[:n_labels]), list(MODES[n_labels:]))
    path = tmp_path / f"pivot.{suffix}"
    write_sheets(path, {"all": table}) if suffix == "xlsx" else table.to_csv(path)
    # A header of one row has no place for its name.
    modes = MODES if table.columns.nlevels == 1 else None
    xr.testing.assert_equal(read_tensor(path, modes=modes), data)


def test_a_header_whose_top_row_has_merged_cells_labels_two_modes(tmp_path):
    rows = [
        "A study",
        ",,IgA,,IgG,",
        "donor,sex,N,S,N,S",
        "a,m,1,2,3,4",
        "b,f,5,6,7,8",
        "c,f,9,8,7,6",
    ]
    (path := tmp_path / "x.csv").write_text("\n".join(rows))
    found = read_tensor(path, modes=["donor", "isotype", "antigen"])
    assert_array_equal(found.sel(isotype="IgG", antigen="N"), [3, 7, 7])


def test_value_chooses_among_the_top_labels_of_a_header():
    table = long().assign(sd=1.5).pivot_table(index=["sample", "em"], columns="ex")
    xr.testing.assert_equal(read_tensor(table, value="level"), DATA)


def test_the_command_takes_patterns_several_files_and_the_new_flags(folder, tmp_path, capsys):
    JOINED.to_csv(sera := tmp_path / "sera.csv", sep=";", decimal=",")
    lines = {
        "sample (3) x em (6)": [folder / "s*.csv"],
        "sample (2) x em (6)": [folder / "s1.csv", folder / "s2.csv", "--s", "em"],
        "subject_id (7) x column (3) x column_2 (4)": [sera, "--split", "_", "--decimal", ","],
    }
    for said, arguments in lines.items():
        assert _main([*map(str, arguments), "--rank", "1"]) == 0
        assert said in capsys.readouterr().out
