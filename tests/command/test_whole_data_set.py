"""Marks and edges are judged from all files, and nothing is left out or shifted in silence."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from studies import DATA, MODES, TASTES, assert_is, long, matrices, wide, write_folder, write_sheets

from tensorly_mrcpd import read_tensor
from tensorly_mrcpd._files import limits

COUNTS = DATA.copy(data=np.random.default_rng(0).integers(1000, 900_000, DATA.shape))


def grouped(mark):
    return lambda m: m.map(lambda x: f"{x:,}".replace(",", mark)).to_csv(sep=";")


@pytest.mark.parametrize("mark", ",.")
def test_one_file_shows_the_mark_for_thousands_of_all(mark, tmp_path):
    counts = COUNTS.copy()
    counts[1, 0, 0] = 1_234_567
    assert_is(read_tensor(write_folder(tmp_path, counts, grouped(mark))), counts)


def test_one_file_shows_the_decimal_mark_of_all(tmp_path):
    data = COUNTS / 1000
    data[1, 0, 0] = 0.5
    form = lambda m: m.to_csv(sep=";", decimal=",", float_format="%.3f")  # noqa: E731
    assert_is(read_tensor(write_folder(tmp_path, data, form)), data)


def test_files_from_two_computers_keep_their_own_marks(tmp_path):
    matrices()["s2"].to_csv(write_folder(tmp_path) / "s2.csv", sep=";", decimal=",")
    assert_is(read_tensor(tmp_path))


def test_the_keyword_settles_a_doubtful_mark_in_values_and_labels(tmp_path):
    counts = COUNTS.assign_coords(em=COUNTS.em * 10)
    write_folder(tmp_path, counts, lambda m: grouped(",")(m.rename(index="{:,}".format)))
    with pytest.raises(ValueError, match="decimals or thousands; give the decimal mark as `dec"):
        read_tensor(tmp_path)
    assert_is(read_tensor(tmp_path, decimal="."), counts)
    assert_is(read_tensor(tmp_path, decimal=","), (counts / 1000).assign_coords(em=DATA.em / 100))


def test_a_mark_that_contradicts_the_keyword_is_refused_but_a_sheets_numbers_stay(tmp_path):
    with pytest.raises(ValueError, match="decimals are marked by a comma"):
        read_tensor(write_folder(tmp_path / "folder"), decimal=",")
    table = long(COUNTS / 1000)
    for given in (table, write_sheets(tmp_path / "x.xlsx", {"all": table}, index=False)):
        assert_is(read_tensor(given, decimal=","), COUNTS / 1000)


@pytest.mark.parametrize("separator", ",;\t")
def test_three_decimals_beside_a_whole_ceiling_are_decimals(separator, tmp_path):
    cycles = (15 + COUNTS / 35_000).round(3).clip(max=38).where(lambda x: x < 38, 40)
    texts = long(cycles).assign(
        level=lambda t: t.level.map("{:.3f}".format).replace("40.000", "40")
    )
    texts.to_csv(path := tmp_path / "x.csv", sep=separator, index=False)
    with pytest.warns(UserWarning, match="taken to mark decimals"):
        assert_is(read_tensor(path), cycles)
    assert_is(read_tensor(path, decimal="."), cycles)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_doses_with_three_decimals_are_numbers(options, tmp_path):
    data = DATA.assign_coords(ex=[3.125, 25, 50, 100, 200])
    long(data).to_csv(path := tmp_path / "x.csv", index=False, float_format="%g", **options)
    assert_is(read_tensor(path), data)
    form = lambda m: m.T.to_csv(float_format="%g", **options)  # noqa: E731
    assert_is(
        read_tensor(write_folder(tmp_path / "f", data, form)), data.transpose("sample", "ex", "em")
    )


@pytest.mark.parametrize("form", ["{2}-{1}-{0}", "{0}.{1}.{2}"])
def test_dates_of_any_century_keep_their_years_and_order(form):
    days = [(31, 12, 1500), (30, 12, 1700), (29, 12, 2200), (28, 12, 2300), (27, 12, 2500)]
    found = read_tensor(long(DATA.assign_coords(ex=[form.format(*day) for day in days])))
    assert [str(one)[:4] for one in found["ex"].values] == [str(day[2]) for day in days]
    assert_allclose(found, DATA)


@pytest.mark.parametrize("axis", [0, 1], ids=["row", "column"])
@pytest.mark.parametrize("form", ["sheets", "files"])
def test_an_empty_row_or_column_without_a_label_keeps_its_place(form, axis, tmp_path, recwarn):
    data = DATA.copy()
    for at, empty in enumerate([1, 3, 2] if (form, axis) == ("files", 0) else [0, 2, -1]):
        np.moveaxis(data.values[at], axis, 0)[empty] = np.nan
    options = {"header": False, "index": False}
    if form == "sheets":
        path = write_sheets(tmp_path / "x.xlsx", matrices(data), **options)
    else:
        path = write_folder(tmp_path, data, lambda m: m.to_csv(**options))
    assert_allclose(read_tensor(path), data)
    assert all("count as gaps" in str(one.message) for one in recwarn)


def test_a_blank_line_in_a_matrix_without_labels_is_no_gap(tmp_path):
    form = lambda m: m.to_csv(header=False, index=False).replace("\n", "\n\n", int(m.iat[0, 0]) % 4)  # noqa: E731
    assert_allclose(read_tensor(write_folder(tmp_path, form=form)), DATA)


def test_a_column_that_is_empty_in_every_sheet_is_named(tmp_path):
    sheets = matrices(DATA.where(DATA.ex != 250))
    with pytest.warns(UserWarning, match="empty columns of 's10' are left out"):
        read_tensor(write_sheets(tmp_path / "x.xlsx", sheets, header=False, index=False))


def test_settings_below_named_rows_are_left_out_with_a_note(tmp_path):
    data = TASTES.transpose("sample", "ex", "em")
    form = lambda m: m.to_csv() + ",,,,,,\nGain,700,,,,,\nRate,250,,,,,\n"  # noqa: E731
    with pytest.warns(UserWarning, match="from line 8 on are left out"):
        assert_is(read_tensor(write_folder(tmp_path, data, form)), data)


def test_formulas_without_results_and_hidden_sheets_are_named(tmp_path):
    book = openpyxl.load_workbook(path := write_sheets(tmp_path / "x.xlsx", matrices()))
    book["s1"]["C3"], book["s2"].sheet_state = "=1+2", "hidden"
    book.save(path)
    with pytest.warns(UserWarning, match="formulas|hidden") as caught:
        read_tensor(path)
    said = " ".join(str(one.message) for one in caught)
    assert "'s1' has formulas with no result, which count as gaps: C3" in said
    assert "though they are hidden: s2" in said


def test_a_strict_workbook_is_told_how_to_be_saved(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "x.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", '<workbook xmlns="http://purl.oclc.org/ooxml/main"/>')
    with pytest.raises(ValueError, match="Strict Open XML"):
        read_tensor(path)


def test_a_gap_in_the_corner_of_every_matrix_loses_no_row(tmp_path):
    data = DATA.copy()
    data[:, 0, 0] = np.nan
    write_folder(tmp_path, data, lambda m: m.to_csv(header=False, index=False))
    with pytest.warns(UserWarning, match="every matrix has an empty corner"):
        assert_allclose(read_tensor(tmp_path), data)


def test_one_wrong_label_and_a_transposed_matrix_are_named(tmp_path):
    data = DATA.assign_coords(em=range(240, 270, 5))
    write_folder(tmp_path, data, lambda m: m.to_csv(index_label=""))
    matrices(data)["s2"].rename(columns={250: 0}).to_csv(tmp_path / "s2.csv", index_label="")
    with pytest.warns(UserWarning, match="columns of 's2' differ .* as in '0'"):
        read_tensor(tmp_path)
    matrices(data)["s2"].T.to_csv(tmp_path / "s2.csv", index_label="")
    with pytest.raises(ValueError, match="transposed matrix: the rows of 's2'"):
        read_tensor(tmp_path)


def test_labels_that_differ_by_a_trifle_are_the_same_in_a_table_too():
    table = long().assign(em=lambda t: t.em + 0.2 * (t["sample"] == "s2"))
    with pytest.warns(UserWarning, match="'em' that differ by a trifle"):
        assert_is(read_tensor(table, modes=MODES))
    shifted = long().assign(em=lambda t: t.em + 2.5 * (t["sample"] == "s2"))
    assert read_tensor(shifted, modes=MODES).shape == (3, 12, 5)
    doses = DATA.assign_coords(ex=[0, 0.001, 0.01, 10, 20])
    assert_is(read_tensor(long(doses)), doses)


def test_pairs_of_columns_may_each_have_their_own_range(tmp_path):
    def form(matrix):
        spectra = [matrix[ex].iloc[at // 2 :].reset_index() for at, ex in enumerate(matrix)]
        names = ",".join(f"EX_{ex}," for ex in matrix)
        return names + "\n" + pd.concat(spectra, axis=1).to_csv(index=False, header=["nm", "I"] * 5)

    expected = DATA.where((DATA.em - 300) // 10 >= (DATA.ex - 240) // 10)
    assert_is(read_tensor(write_folder(tmp_path, form=form)), expected)


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda t: t.astype({"em": object}).replace({"em": {350: "NA"}}), "'em' has 'NA' in line"),
        (lambda t: t.assign(sample=["S1", *t["sample"][1:]]), "'S1' in line 1.* misspelt"),
        (lambda t: t.assign(firm=t["sample"].eq("s2") * 1), "'firm' is read as values, but never"),
    ],
)
def test_a_label_or_a_value_that_may_be_none_gets_a_note(spoil, note):
    with pytest.warns(UserWarning, match=note):
        read_tensor(spoil(wide(TASTES).reset_index()), modes=MODES)


def test_repeated_rows_are_the_cause_though_the_header_is_named():
    with pytest.raises(ValueError, match="18 duplicate rows"):
        read_tensor(pd.concat([wide(TASTES)] * 2), modes=["sample", "em", "taste"])
    with pytest.raises(ValueError, match="no column 'samlpe'"):
        read_tensor(long().assign(sd=lambda t: t.level**2), modes=["samlpe", "em", "ex"])


@pytest.mark.parametrize("modes", [None, MODES])
def test_names_of_rows_do_not_make_the_first_row_a_header(modes, tmp_path):
    data = TASTES.assign_coords(sample=[1, 2, 3])
    wide(data).reset_index().rename(index="row {}".format).to_csv(path := tmp_path / "x.csv")
    assert_is(read_tensor(path, modes=modes), data)


def test_the_separator_is_found_below_a_very_long_header(tmp_path):
    names = [f"{'k__Bacteria;' * 30}g{at}" for at in range(400)]
    counts = np.random.default_rng(0).poisson(20, (18, 400))
    pd.DataFrame(counts, wide().index, names).to_csv(path := tmp_path / "x.csv")
    assert_array_equal(read_tensor(path), counts.reshape(3, 6, 400))


def test_a_folder_over_the_limit_is_refused_at_its_first_file(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 80)
    with pytest.raises(ValueError, match=r"3 matrices of about 6 x 5, above .*'s1\.csv'"):
        read_tensor(write_folder(tmp_path / "text"))
    for name, matrix in matrices().items():
        np.savez_compressed(tmp_path / name, x=matrix)
    monkeypatch.setattr(np.lib.format, "read_array", None)
    with pytest.raises(ValueError, match="above the limit"):
        read_tensor(tmp_path / "*.npz")
