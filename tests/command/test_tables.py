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
