"""A long table gives the same tensor however it was saved, or a message that names the cause."""

import contextlib
import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tensorly_mrcpd._files.found import Request
from tensorly_mrcpd._files.readers import tensor_in

LEVELS = {
    "donor": ["007", "012", "103", "NA"],
    "dose": [0.5, 2, 10],
    "marker": ["IL-6, total", "\u00b5"],
}
TENSOR = np.random.default_rng(0).normal(0, 900, (4, 3, 2)).round(2)
TABLE = pd.Series(TENSOR.ravel(), pd.MultiIndex.from_product(LEVELS.values(), names=LEVELS))
TABLE = TABLE.reset_index(name="level")
TEXT = TABLE.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def call(content, **request):
        path = tmp_path / "table.dat"
        if callable(content):
            with path.open("wb") as file:
                content(file)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with contextlib.ExitStack() as closing:
            return tensor_in(Request(path, **request), closing)

    return call


def workbook(file):
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        pd.DataFrame({"notes": ["by whom"]}).to_excel(writer, sheet_name="about")
        TABLE.to_excel(writer, sheet_name="data", startrow=2, startcol=1, index=False)


def with_levels(form, **options):
    return TABLE.assign(level=TABLE.level.map(form)).to_csv(index=False, **options)


def thousands(number):
    """As a German spreadsheet writes 987 and 1295."""
    return f"{abs(number):,.0f}".replace(",", ".")


def one_comma(number):
    return "12,3" if number == TENSOR[1, 1, 1] else f"{1 + abs(number) / 100:.3f}"


SAVED = {
    "plain": TEXT,
    "with its index": TABLE.to_csv(),
    "as R's write.table": TABLE.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "tabs": TABLE.to_csv(sep="\t", index=False),
    "decimal commas": TABLE.to_csv(sep=";", decimal=",", index=False),
    "quoted decimal commas": TABLE.to_csv(decimal=",", index=False),
    "thousands": with_levels("{:,.2f}".format),
    "points for thousands": with_levels(
        lambda x: f"{x:_.2f}".translate({46: ",", 95: "."}), sep=";"
    ),
    "a minus sign": with_levels(lambda x: str(x).replace("-", "\u2212")),
    "a byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TABLE.to_csv(sep="\t", index=False).encode("utf-16"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": TEXT.replace("\n", "\r"),
    "a title": "Plate 3, March\n2024,,,\n\n" + TEXT,
    "empty rows": HEADER + "\n" + ",,,\n".join(LINES) + "\n\n",
    "a repeated header and a note": HEADER + HEADER.join(LINES) + "Exported today\n",
    "empty columns": TEXT.replace("\n", ",,\n"),
    "shuffled": TABLE.sample(frac=1, random_state=0).to_csv(),
    "described donors": TABLE.assign(age=TABLE.donor.map(len) * 20, unit="pg").to_csv(index=False),
    "xlsx": workbook,
    "a title with commas": "Cytokines, plate A, second run\n" + TEXT,
    "a comment with commas": "# pg/ml, log2, centred, twice\n" + TEXT,
    "a header as a comment": "# " + TEXT,
    "units": HEADER + ",mg,,pg/ml\n" + "".join(LINES),
    "a total": TEXT + "Total,,,12.5\n",
    "a counted total": TABLE.to_csv() + "24,Total,,,12.5\n",
    "remarks": TABLE.assign(remark=["again"] + [""] * 23).to_csv(index=False),
}


@pytest.mark.parametrize("flags", [{}, {"modes": list(LEVELS)}, {"value": "Level"}])
@pytest.mark.parametrize("how", SAVED)
def test_however_it_was_saved_the_tensor_is_the_same(how, flags, read):
    found = read(SAVED[how], **flags)
    assert {name: list(ticks) for name, (_, ticks, _) in found.labels.items()} == LEVELS
    assert_allclose(found.values, TENSOR)


def test_absent_combinations_and_marked_cells_are_gaps(read):
    cells = ["", "NA", "n.d.", "-999.0", *TABLE.level[4:]]
    found = read(TABLE.assign(level=cells)[:-1].to_csv(), missing=["n.d.", "-999"])
    assert list(np.flatnonzero(np.isnan(found.values))) == [0, 1, 2, 3, 23]


def test_counts_with_few_values_are_still_the_values(read):
    counts = np.random.default_rng(0).poisson(1, 24)
    assert_allclose(read(TABLE.assign(level=counts).to_csv(index=False)).values.ravel(), counts)


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (TEXT + LINES[2], {}, r"1 duplicate rows, such as lines 4 and 26 \(donor=007, dose=2.0"),
        (TEXT, {"modes": ["donor", "dose"]}, "12 duplicate rows"),
        (TEXT, {"modes": ["donor", "day"]}, "no column 'day', but: donor, dose"),
        (TEXT, {"modes": ["donor", "level"], "value": "level"}, "different columns"),
        (TABLE.assign(sd=abs(TABLE.level)).to_csv(), {}, "give --modes and --value"),
        (TABLE.assign(sd=abs(TABLE.level)).to_csv(), {"modes": list(LEVELS)}, "give --value"),
        (TABLE.assign(well=TABLE.index // 2 * 3).to_csv(), {}, "give --modes"),
        (TEXT.replace(str(TENSOR[0, 1, 0]), "<5"), {}, "'<5' in line 4 .* --missing"),
        (with_levels(lambda x: f"{1000 + abs(x):,.0f}"), {}, "decimals or thousands"),
        (with_levels(lambda x: str(x).replace(".", ",", x > 0)), {}, "not used alike"),
        (HEADER + "".join(line[::-1].replace(".", ",", 1)[::-1] for line in LINES), {}, "5 cells"),
        (TEXT.replace("012,2.0,", "012,", 1), {}, "3 cells in line 10"),
        (with_levels(thousands, sep=";"), {}, "point could mark decimals or thousands"),
        (with_levels(one_comma, sep="\t"), {}, "not used alike"),
        (TEXT + "NA,10", {}, "2 cells in line 26"),
        (TEXT.replace("012,2.0", ",2.0"), {}, "no 'donor' in line 10"),
        ("".join(LINES), {}, "no header"),
        (TEXT.replace("dose", "donor"), {}, "two columns named 'donor'"),
        (workbook, {"variable": "typo"}, "no sheet 'typo', but about, data"),
    ],
    ids=lambda value: "" if len(str(value)) > 60 else None,
)
def test_what_is_ambiguous_or_broken_is_named(content, flags, cause, read):
    with pytest.raises(ValueError, match=cause):
        read(content, **flags)


def test_a_tensor_beyond_the_limit_is_refused_before_it_is_made(read):
    table = pd.DataFrame({name: np.arange(3000) for name in "abcv"})
    with pytest.raises(ValueError, match=r"3000 x 3000 x 3000 .* limit of 100,000,000"):
        read(table.to_csv(index=False), modes=list("abc"), value="v")


def test_a_misspelt_label_is_pointed_out(read):
    index = pd.MultiIndex.from_product([range(5), range(6), list("abcd")], names=list("xyz"))
    table = pd.Series(np.linspace(0, 1, 120), index).reset_index(name="v").astype(str)
    table.loc[7, ["x", "z"]] = "0.0", "D"
    with pytest.warns(UserWarning, match="'z' has 'D' in line 9"):
        assert read(table.to_csv(index=False)).shape == (5, 6, 5)


def numbered():
    index = pd.MultiIndex.from_product(map(range, TENSOR.shape), names=list(LEVELS))
    return pd.Series(TENSOR.ravel(), index)


def test_the_headers_of_savetxt_and_of_an_unnamed_series_name_the_modes(read):
    rows, header = numbered().reset_index(), "donor dose marker level"
    for content in (lambda file: np.savetxt(file, rows, header=header), numbered().to_csv()):
        found = read(content)
        assert found.dims == tuple(LEVELS)
        assert_allclose(found.values, TENSOR)


def test_a_header_that_may_be_shifted_gets_a_note(read):
    rows = numbered().reset_index()
    with pytest.warns(UserWarning, match="one name more than the rows have cells"):
        read(
            lambda file: np.savetxt(file, rows, header="donor dose (mg) marker level", comments="")
        )


@pytest.mark.parametrize(
    ("usual", "odd", "note"),
    [
        ("0.5{}", "12,345", "comma of '12,345' in line 2 of 'level' is taken to mark thousands"),
        ("12,{}", "12.345", "point of '12.345' in line 2 of 'level' is taken to mark thousands"),
        ("12.3{:02}", "5", "point of '12.300' in line 3 of 'level' is taken to mark decimals"),
    ],
)
def test_a_mark_that_nothing_confirms_gets_a_note(usual, odd, note, read):
    with pytest.warns(UserWarning, match=note):
        read(
            TABLE.assign(level=[odd, *map(usual.format, range(23))]).to_csv(sep="\t", index=False),
            value="level",
        )


def test_numbered_judges_are_not_blamed_for_repeated_scores(read):
    index = pd.MultiIndex.from_product([range(12), [*"abc"], [*"wxyz"], [1, 2]], names=[*"jwtr"])
    scores = pd.Series(np.random.default_rng(0).integers(0, 6, len(index)), index, name="score")
    with pytest.raises(ValueError, match=r"144 duplicate rows.*'score' as the values"):
        read(scores.droplevel("r").to_csv())


def labelled(labels):
    return TABLE.assign(dose=TABLE.dose.map(dict(zip(LEVELS["dose"], labels, strict=True))))[::-1]


@pytest.mark.parametrize(
    "labels",
    [
        ["s2", "s9", "s10"],
        ["0.25 mM", "0.5 mM", "10 mM"],
        ["-5 min", "0 min", "5 min"],
        ["Jan", "Feb", "April"],
        ["9:30", "10:00", "10:15"],
        ["01/02/2024", "01/03/2024", "01/04/2024"],
    ],
)
def test_labels_come_in_their_natural_order(labels, read):
    found = read(labelled(labels).to_csv(index=False))
    assert list(found.labels["dose"][1]) == labels
    assert_allclose(found.values, TENSOR)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y %H:%M", "%d %b %Y"])
def test_dates_become_dates_and_keep_their_spelling_for_the_loadings(form, read):
    days = pd.to_datetime(["2023-12-30", "2024-01-31", "2024-02-01"])
    found = read(labelled(days.strftime(form)).to_csv(index=False))
    assert list(found.labels["dose"][1]) == list(days)
    assert list(found.ticks_by_mode[1]) == list(days.strftime(form))
    assert_allclose(found.values, TENSOR)


def test_dates_whose_order_is_a_guess_get_a_note(read):
    with pytest.warns(UserWarning, match="the day or the month first"):
        read(labelled(["11/01/2024", "12/01/2024", "01/02/2024"]).to_csv(index=False))
