"""A folder, a workbook, a wide and a long table of the same data give the same labelled tensor."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.io import savemat
from studies import (
    DATA,
    LEVELS,
    MODES,
    TASTES,
    assert_is,
    long,
    matrices,
    saved,
    wide,
    write_folder,
    write_sheets,
)

from tensorly_mrcpd import read_tensor

FORMS = {
    "long": lambda path, data: long(data).sample(frac=1, random_state=0).to_csv(path, index=False),
    "wide": lambda path, data: wide(data).iloc[::-1, ::-1].to_csv(path),
    "wide, with its index": lambda path, data: wide(data).reset_index().to_csv(path),
    "wide, with merged labels": lambda path, data: write_sheets(path, {"all": wide(data)}),
    "folder": write_folder,
    "workbook": lambda path, data: write_sheets(path, matrices(data)),
}


@pytest.mark.parametrize("data", [DATA, TASTES], ids=["numbered", "named"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_labelled_tensor(form, data, tmp_path):
    FORMS[form](path := tmp_path / "data.xlsx", data)
    found = read_tensor(path)
    assert_is(found, data)
    assert found.dims[:2] == MODES[:2]
    assert "sample (3) x em (6) x " in found.attrs["source"]
    xr.testing.assert_equal(read_tensor(path, modes=MODES), data)
    turned = ("em", "sample", "ex")
    xr.testing.assert_equal(read_tensor(path, modes=turned), data.transpose(*turned))


def with_edges(matrix, corner):
    return np.block(
        [[corner, matrix.columns.to_numpy()], [matrix.index.to_numpy()[:, None], matrix.to_numpy()]]
    )


def in_pairs(matrix):
    names = "".join(f"lake 2_EX_{one}.00,," for one in matrix.columns)
    rows = ("".join(f"{em},{one}," for one in row) for em, row in matrix.iterrows())
    return "\n".join([names, "nm,a.u.," * 5, *rows, ""])


SETTINGS = "Instrument,F-7000\nSlit,5\nScan speed,1200,nm/min\n\nData Points\n"
MATRICES = {
    "an empty corner": lambda m: m.to_csv(index_label=""),
    "as R's write.table": lambda m: m.to_csv(sep=" ", index_label=False, na_rep="NA"),
    "decimal commas": lambda m: m.set_axis(1.0 * m.columns, axis=1).to_csv(sep=";", decimal=","),
    "settings and a remark": lambda m: SETTINGS + m.to_csv() + "\nExported by, the instrument\n",
    "a title as long as the rows": lambda m: "a,b,c,d,e,f\n" + m.to_csv(),
    "units beneath the header": lambda m: m.to_csv().replace("\n", "\nnm" + ",CPS" * 5 + "\n", 1),
    "a unit alone": lambda m: m.to_csv().replace("\n", "\nnm,,,,,\nDivided by,2.5\n", 1),
    "a short log": lambda m: m.to_csv() + "\nLog\nVoltage,600\nSlits,5,5\n",
    "a long log": lambda m: m.to_csv() + "\n" + "Scan mode is on\nPMT voltage (V),600\n" * 90,
    "a padded log": lambda m: m.to_csv() + ",,,,,\nGain,700,,,,\nRate,250,,,,\n",
    "pairs of columns": in_pairs,
    "pairs and a log": lambda m: in_pairs(m) + "\n" + "Method Log :\n[Slit (nm)] , 5.00\n" * 90,
    "pairs without units": lambda m: in_pairs(m).replace("nm,a.u.," * 5 + "\n", ""),
    "rows in an order of their own": lambda m: m.sort_values(250).to_csv(index_label=""),
    "corners of two kinds": lambda m: m.to_csv(index_label="0" if m.isna().any(axis=None) else ""),
    "labels that are a trifle off": lambda m: m.set_axis(
        m.index + 0.3 * m.isna().any(axis=None)
    ).to_csv(),
    "a corner of zero": lambda m: saved(lambda file: np.savetxt(file, with_edges(m, 0))),
    "a corner of NaN": lambda m: saved(lambda file: np.savetxt(file, with_edges(m, np.nan))),
    "totals": lambda m: pd.concat([m, m.sum().to_frame("Total").T]).assign(Sum=1).to_csv(),
    "shuffled": lambda m: m.sample(frac=1, random_state=0).iloc[:, [2, 0, 1, 4, 3]].to_csv(),
    "a workbook": lambda m: saved(lambda file: m.to_excel(file, startrow=3, startcol=2)),
    "netCDF": lambda m: bytes(xr.DataArray(m, name="v").to_netcdf(engine="scipy")),
    "MATLAB": lambda m: saved(
        lambda f: savemat(f, {"X": m.to_numpy(), "Em": m.index, "Ex": m.columns})
    ),
}


@pytest.mark.parametrize("how", MATRICES)
def test_however_the_matrices_were_saved_the_tensor_is_the_same(how, tmp_path):
    assert_is(read_tensor(write_folder(tmp_path, form=MATRICES[how])))


@pytest.mark.parametrize(
    "form",
    [
        lambda m: m.reset_index().to_csv(),
        lambda m: m.reset_index().iloc[:, ::-1].to_csv(index=False),
        lambda m: m.to_csv().replace("\n", "\nnm" + ",a.u." * 5 + "\n", 1),
    ],
    ids=["counted", "labels last", "units"],
)
def test_named_columns_show_which_of_them_holds_the_labels(form, tmp_path):
    xr.testing.assert_equal(read_tensor(write_folder(tmp_path, TASTES, form), modes=MODES), TASTES)


@pytest.mark.parametrize(
    "form",
    [lambda m: m.to_csv(header=False, index=False), lambda m: saved(lambda file: np.save(file, m))],
)
def test_bare_matrices_lose_no_row_or_column(form, tmp_path):
    data = DATA.where(DATA.em - DATA.ex > 60 - 5 * (DATA.ex == 240))
    assert_allclose(read_tensor(write_folder(tmp_path, data, form)), data)


def test_what_lies_beside_the_matrices_describes_them_or_is_passed_over(tmp_path):
    about = pd.DataFrame(
        {"site": ["lake", "river", "lake"], "pH": [7.1, 6.5, 8.0]}, LEVELS["sample"]
    )
    folder = write_folder(tmp_path / "folder")
    about.rename(lambda name: f"{name}.csv").to_csv(folder / "samples.csv")
    (folder / "README.md").write_text("Measured in March, by hand, twice.\n")
    (folder / ".DS_Store").write_bytes(b"\0\0\0\1Bud1")
    sheets = {"notes": pd.DataFrame({"by": ["whom"]}), "about": about, **matrices()}
    for path in (folder, write_sheets(tmp_path / "book.xlsx", sheets)):
        assert_is(found := read_tensor(path))
        assert (list(found["site"]), list(found["pH"])) == (list(about.site), list(about.pH))
        assert "without" in found.attrs["source"]


@pytest.mark.parametrize("shape", [long, lambda data: wide(data).reset_index()])
def test_columns_that_describe_a_mode_become_its_coordinates(shape, tmp_path):
    table = shape(TASTES)
    table.insert(1, "age", table["sample"].map({"s1": 61, "s2": 35, "s10": 47}))
    table["status"] = table["sample"].map({"s1": "ill", "s2": "well", "s10": "ill"})
    table.to_csv(path := tmp_path / "table.csv", index=False)
    assert_is(found := read_tensor(path), TASTES)
    assert (list(found["age"]), list(found["status"])) == ([61, 35, 47], ["ill", "well", "ill"])
    assert found["status"].dims == ("sample",)


def test_scores_and_constant_columns_of_a_wide_table_are_values(tmp_path):
    scores = np.random.default_rng(0).integers(0, 6, (8, 4, 5))
    scores[..., [0, 4]] = 0
    data = xr.DataArray(
        scores, {"judge": range(1, 9), "wine": range(101, 105), "ex": TASTES.ex.values}
    )
    wide(data).to_csv(path := tmp_path / "panel.csv")
    assert_is(read_tensor(path), data)


def test_a_wide_table_may_have_many_labels_but_two_columns_of_values_are_ambiguous(tmp_path):
    data = xr.concat([TASTES, 2 * TASTES], pd.Index([1, 2], name="run"))
    wide(data).to_csv(path := tmp_path / "table.csv")
    assert_is(read_tensor(path), data)
    wide(data[..., :2]).to_csv(path)
    with pytest.raises(ValueError, match="give `modes` and `value`, or for a wide table"):
        read_tensor(path)
    assert_is(read_tensor(path, modes=data.dims), data[..., :2])
    assert_is(read_tensor(path, modes=data.dims[:3], value="firm"), data[..., 1])


def test_a_mean_with_its_statistics_is_no_wide_table(tmp_path):
    table = long().rename(columns={"level": "mean"})
    table.assign(sd=abs(table["mean"]) / 9, n=3).to_csv(path := tmp_path / "x.csv", index=False)
    with pytest.raises(ValueError, match="give `modes` and `value`"):
        read_tensor(path)


def test_a_variable_that_was_never_detected_gets_a_note(tmp_path):
    wide(TASTES).assign(salty="<LOD").to_csv(path := tmp_path / "x.csv")
    with pytest.warns(UserWarning, match="'salty' is left out"):
        assert_is(read_tensor(path), TASTES.drop_sel(ex="salty"))
    assert_is(read_tensor(path, missing="<LOD"), TASTES.where(TASTES.ex != "salty"))


def test_the_numbers_of_rows_are_no_values(tmp_path):
    table = wide(TASTES).reset_index()
    table.set_axis(pd.Index(np.arange(18) ** 2, name="id")).to_csv(path := tmp_path / "x.csv")
    assert_is(found := read_tensor(path), TASTES)
    assert "without id" in found.attrs["source"]


def test_unordered_numbers_that_all_matrices_share_are_labels(tmp_path):
    form = lambda m: m.T.iloc[:, [3, 0, 5, 1, 4, 2]].to_csv()  # noqa: E731
    assert_is(
        read_tensor(write_folder(tmp_path, TASTES, form)), TASTES.transpose("sample", "ex", "em")
    )


def test_what_one_matrix_lacks_is_a_gap_with_a_note(tmp_path):
    matrices()["s2"].iloc[1:].to_csv(write_folder(tmp_path) / "s2.csv")
    with pytest.warns(UserWarning, match="rows of 's2' differ from those of 's1', as in '300'"):
        found = read_tensor(tmp_path)
    assert_is(found, DATA.where((DATA["sample"] != "s2") | (DATA.em > 300)))


def test_an_empty_file_of_a_sample_gets_a_note(tmp_path):
    (write_folder(tmp_path) / "s3.csv").touch()
    with pytest.warns(UserWarning, match=r"left out.*s3\.csv"):
        assert_is(read_tensor(tmp_path))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda m: m.T.to_csv(), "rows of 's2' are labelled 240 to 260"),
        (lambda m: m.astype(object).fillna("<5").to_csv(), r"'<5' in line 4.*\(file 's2.csv'\)"),
        (lambda m: m.to_csv()[:-12], r"cells in line 7.*'s2.csv'"),
        (lambda m: m.iloc[[0, 1, 1, 2, 3, 4, 5]].to_csv(), "repeat the label '310'"),
        (lambda m: m.to_csv(header=False, index=False), "labels for the rows in only one"),
    ],
)
def test_a_matrix_that_does_not_fit_is_named(spoil, cause, tmp_path):
    (write_folder(tmp_path) / "s2.csv").write_text(spoil(matrices()["s2"]), newline="")
    with pytest.raises(ValueError, match=cause):
        read_tensor(tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (matrices()["s1"].to_csv(), "holds one matrix.*give the folder"),
        (wide().to_csv().rpartition(",")[0], "cells in line 19"),
        (wide().iloc[[0, *range(18)]].to_csv(), "1 duplicate rows"),
    ],
    ids=["a matrix", "cut short", "duplicates"],
)
def test_a_table_of_another_form_is_told_the_way_on(content, cause, tmp_path):
    (path := tmp_path / "table.csv").write_text(content, newline="")
    with pytest.raises(ValueError, match=cause):
        read_tensor(path)


def test_long_tables_in_a_folder_are_not_taken_for_matrices(tmp_path):
    melted = lambda m: m.melt(ignore_index=False).to_csv()  # noqa: E731
    with pytest.raises(ValueError, match="join them into one"):
        read_tensor(write_folder(tmp_path, form=melted))


def test_a_sheet_with_a_bad_cell_is_named_when_another_is_read(tmp_path):
    sheets = {"all": long().astype(object).fillna("<5"), "pilot": long(DATA[:2])}
    write = functools.partial(write_sheets, tmp_path / "book.xlsx", index=False)
    with pytest.warns(UserWarning, match="'pilot' is read, and not sheet 'all', which has '<5'"):
        assert "sheet 'pilot'" in read_tensor(write(sheets)).attrs["source"]
    assert_is(read_tensor(write(sheets), variable="all", missing="<5"))
    with pytest.raises(ValueError, match=r"'<5' in line .*\(sheet 'all'\)"):
        read_tensor(write({"all": sheets["all"], "again": sheets["all"]}))
