"""Files as people save them read like a clean one, and all others are refused with the cause."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplankton as jpk
from tests.reference import DATA, needs_data

NAMES = {"time": "day", "columns": {"x": "algae", "y": "rotifers"}}
CLEAN = "day,algae,rotifers\n0,1.5,12\n1.5,0.25,NA\n3,1234.5,0\n"


def assert_clean(series):
    np.testing.assert_array_equal(series.ts, [0, 1.5, 3])
    x, y = series.values.values()
    np.testing.assert_array_equal(x, [1.5, 0.25, 1234.5])
    np.testing.assert_array_equal(y, [12, np.nan, 0])


ORDINARY = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " ,\N{NO-BREAK SPACE}"),
    "bare CR": CLEAN.replace("\n", "\r"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "capitals": CLEAN.upper(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "commas and tabs": "day\talgae\trotifers\n0,0\t1,5\t12,0\n1,5\t0,25\t\n3,0\t1234,5\t0,0",
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted commas": 'day,algae,rotifers\n0,"1,5",12\n"1,5","0,25",\n3,"1.234,5",0',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "a stray decimal comma": CLEAN.replace("0.25", '"0,25"'),
    "R's subset": '"day" "algae" "rotifers"\n"9" 0 1.5 12\n"4" 1.5 0.25 NA\n"5" 3 1234.5 0\n',
    "R's rows unquoted": "day algae rotifers\n3 0 1.5 12\n7 1.5 0.25 NA\n8 3 1234.5 0\n",
    "ERDDAP units": CLEAN.replace("rotifers\n", "rotifers\nUTC,cells_per_mL,ind_per_L\n"),
    "rdb": "# USGS\n" + CLEAN.replace("rotifers\n", "rotifers\n5n,14n,14n\n").replace(",", "\t"),
    "commas in the header alone": "day, algae, rotifers,\n" + CLEAN[19:].replace(",", "\t"),
    "SeaBASS": "/begin_header\n! x\n/missing=-5\n/delimiter=comma\n/fields=day,algae,rotifers\n"
    "/end_header\n" + CLEAN[19:].replace("NA", "-5.0"),
    "transposed": "Tank 3\ntaxon,0,1.5,3\nalgae,1.5,0.25,1234.5\nrotifers,12,,0\n",
    "transposed, with days": "day;0;1,5;3\nalgae (mg/l);1,5;0,25;1234,5\nrotifers;12;NA;0\n",
    "exponents": CLEAN.replace("1234.5", "1.2345D+03").replace("0.25", "2.5E\N{MINUS SIGN}1"),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "preamble": "Chemostat 3, spring\nRun,3\nExported,2024-05-01,\n\n" + CLEAN,
    "preamble over spaces": "Counts from tank 3\n" + CLEAN.replace(",", " "),
    "comments": "# by the lab\n" + CLEAN.replace("\n3", "\n# pump changed, 2, 3\n3"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "units row": CLEAN.replace("rotifers\n", "rotifers\nd,cells/ml,1\n"),
    "units in the header": CLEAN.replace("algae", "algae (mg C/l)").replace(",", " "),
    "a note under spaces": CLEAN.replace(",", "   ") + "\nCounted twice.\n",
    "empty rows and columns": ",,,,\n,day,,algae,rotifers\n"
    ",0,,1.5,12\n,,,,\n,1.5,,.25,\n,3,,1234.5,0",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "footer": CLEAN + "\nTotal,1236.25,12\nSource: our counts\n",
    "repeated header": CLEAN.replace("\n3", "\nday,algae,rotifers\n3"),
    "unsorted": "day,algae,rotifers\n3,1234.5,0\n0,1.5,12\n1.5,0.25,n/a\n",
    "missing-value code": CLEAN.replace("NA", "-999"),
    "notes": 'day,algae,rotifers,note\n0,1.5,12\n1.5,0.25,,"lost,\nsadly"\n3,1234.5,0\n',
    "R row names": '"day" "algae" "rotifers"\n"1" 0 1.5 12\n"2" 1.5 0.25 NA\n"3" 3 1234.5 0\n',
    "pandas index": ",day,algae,rotifers\n0,0,1.5,12\n1,1.5,0.25,\n2,3,1234.5,0\n",
}


@pytest.mark.parametrize("options", [NAMES, {}], ids=["named", "detected"])
@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_reads_like_a_clean_one(read, form, options):
    assert_clean(read(ORDINARY[form], **options))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((x, "Rädertiere µ") for x in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *((x, "Rädertiere µ") for x in ("cp1252", "mac_roman", "cp850")),
        ("cp1250", "vířníci"),
        ("cp1251", "коловратки"),
        ("cp932", "ワムシ"),
    ],
)
def test_encodings(read, encoding, name):
    content = CLEAN.replace("rotifers", name).encode(encoding)
    assert_clean(read(content, columns={"x": "algae", "y": name}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["µg/l", "Temperatur °C", "Rädertiere", "ind/m³"])
def test_a_header_is_decoded_without_being_named(read, encoding, name):
    series = read(CLEAN.replace("rotifers", name).encode(encoding))
    assert_clean(series)
    assert list(series.values) == ["algae", name]


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "коловратки"), ("cp932", "ワムシ")])
def test_so_is_one_in_another_script(read, encoding, name):
    assert list(read(CLEAN.replace("rotifers", name).encode(encoding)).values) == ["algae", name]


def test_a_marked_file_that_is_not_utf_8_is_refused(read):
    with pytest.raises(jpk.JaxplanktonError, match="line 1: the text is not valid utf-8"):
        read("\ufeff".encode() + CLEAN.replace("rotifers", "µg/l").encode("cp1252"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("content", ["t,µm\n0,1\n1,NA\n", "t,µm\n.1,.2\n.3,.4\n.5,.6"])
def test_a_tiny_table_is_not_taken_for_utf_16(read, content, encoding):
    assert list(read(content.encode(encoding)).values) == ["µm"]


@pytest.mark.parametrize(
    "content", [np.arange(99.0).tobytes(), np.random.default_rng(0).bytes(999)], ids=len
)
def test_a_binary_file_is_refused(read, content):
    with pytest.raises(jpk.JaxplanktonError, match="not a text table"):
        read(content)


@pytest.mark.smoke
def test_columns_without_a_header_go_by_position(read):
    assert_clean(read(CLEAN.partition("\n")[2], time=0, columns={"x": 1, "y": 2}))


def test_units_are_kept(read):
    series = read("t [h],algae (mg/l),y\n,,1/ml\n0,1,2\n1,2,3\n")
    assert series.units == {"t": "h", "algae": "mg/l", "y": "1/ml"}


@pytest.mark.parametrize("name", ["Biomass", "Biomass (Daphnia)"])
@pytest.mark.parametrize("unit", ["mg/l", "mg/(l d)"])
def test_the_unit_is_in_the_last_brackets(read, name, unit):
    series = read(f"day,Biomass (Daphnia) ({unit})\n0,1\n1,2\n", columns={"x": name})
    assert (series.units["x"], series.labels["x"]) == (unit, "Biomass (Daphnia)")


@pytest.mark.parametrize(
    "header",
    [
        "Sample,Phyto,,Zoo\nDate,a (1/ml),b (1/ml),c (1/l)",
        "Sample,Phyto,Phyto,Zoo\nDate,a (1/ml),b (1/ml),c (1/l)",
        "Date,Phyto,,Zoo\n,a (1/ml),b (1/ml),c (1/l)",
        "Date,Phyto,,c\n,a,b,",
        ",Phyto,,Zoo\nDate,a,b,c",
    ],
)
def test_a_row_of_groups_is_not_the_header(read, header):
    series = read(f"{header}\n2023-03-02,1,2,3\n2023-03-09,4,5,6\n")
    assert {name: list(x) for name, x in series.values.items()} == {
        "a": [1, 4],
        "b": [2, 5],
        "c": [3, 6],
    }


def test_a_column_with_a_unit_and_no_header_is_not_dropped_silently(read):
    with pytest.warns(jpk.JaxplanktonWarning, match="column 2 has numbers in mg/l"):
        read("day,algae,,rotifers\nd,1/ml,mg/l,1/l\n0,1,2,3\n1,4,5,6\n")


def test_a_code_for_a_limit_that_is_not_given_is_a_gap_with_a_warning(read):
    content = ORDINARY["SeaBASS"].replace("/missing", "/below_detection_limit")
    with pytest.warns(jpk.JaxplanktonWarning, match=r"'rotifers'.*beyond a limit.*missing=\[-5\]"):
        assert_clean(read(content))
    assert_clean(read(content, missing=[-5]))


@given(st.lists(st.floats(0, 1e300), min_size=2, max_size=8), st.sampled_from(",;\t "))
def test_numbers_come_back_exactly(numbers, delimiter):
    text = "".join(f"{i}{delimiter}{x!r}\n" for i, x in enumerate(numbers))
    series = jpk.read_series(io.StringIO(f"t{delimiter}x\n{text}"))
    np.testing.assert_array_equal(series["x"], numbers)


def test_detection_limits_replicates_and_custom_missing_markers(read):
    series = read("t;x\n1;<0,05\n1;0,2\n0;< 0,1\n2;lost\n3;-1\n", missing=["lost", -1])
    np.testing.assert_array_equal(series.ts, [0, 1, 1, 2, 3])
    np.testing.assert_array_equal(series["x"], [0.1, 0.05, 0.2, np.nan, np.nan])
    np.testing.assert_array_equal(series.censored["x"], [1, 1, 0, 0, 0])


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-01", "2024-02-20", "2024-03-01"),
        ("01/02/2024", "20/02/2024", "01/03/2024"),
        ("2/1/24", "2/20/24", "3/1/24"),
        ("1.2.2024", "20.2.2024", "1.3.2024"),
        ("1-Feb-24", "20-Feb-24", "01-MAR-24"),
        ("February 1, 2024", "Tue 20th Feb 2024", "1 March 2024"),
        ("20240201", "20240220", "20240301"),
        ("2024-02-01T01:00+01:00", "2024-02-20 00:00Z", "2024/03/01 12:00 AM"),
        ("45323", "45342", "45352"),
    ],
)
def test_formats_of_dates(read, dates):
    series = read("x;date\n" + "".join(f"1;{date}\n" for date in dates))
    np.testing.assert_array_equal(series.ts, [0, 19, 29])
    assert series.dates[0] == np.datetime64("2024-02-01")


@pytest.mark.parametrize(
    ("content", "time", "ts"),
    [
        ("Day,Month,Year,x\n30,12,1999,1\n2,Jan,2000,2\n", None, [0, 3]),
        ("Year,Month,x\n2000,2,1\n2000,3,2\n", ("Month", "Year"), [0, 29]),
        ("a,b,c,x\n2000,2,1,1\n2000,3,2,2\n", ("a", "b", "c"), [0, 30]),
        ("year,doy,x\n2000,366,1\n2001,2,2\n", None, [0, 2]),
        ("date,time,x\n2000-01-01,06:00,1\n2000-01-02,6:00 PM,2\n", None, [0, 1.5]),
        ("date x\n2000-01-01 06:00 1\n2000-01-02 18:00 2\n", None, [0, 1.5]),
        ("month,x\n2001-01,1\n2001-03,2\n", None, [0, 59]),
    ],
)
def test_times_in_parts(read, content, time, ts):
    series = read(content, time=time)
    np.testing.assert_array_equal(series.ts, ts)
    assert list(series.values) == ["x"]


def test_the_whole_column_settles_day_and_month(read):
    content = "date,site,x\n01/02/2024,A,1\n01/03/2024,A,2\n"
    with pytest.raises(jpk.JaxplanktonError, match=r"line 2, column 'date'.*dayfirst=True"):
        read(content)
    assert read(content, dayfirst=False).ts[1] == 1
    assert read(content + "25/03/2024,B,3\n", where={"site": "a"}).ts[1] == 29


def test_the_long_layout_with_a_filter(read):
    content = (
        "tank,day,taxon,count\n1,0,Algae,1\n1,0,rotifers,2\n2,0,algae,9\n1.0,0,algae ,3\n"
        "1,2,rotifers,<4\n1,2,ciliates,many\n"
    )
    series = read(content, **NAMES, long=("taxon", "count"), where={"tank": 1})
    np.testing.assert_array_equal(series.ts, [0, 0, 2])
    np.testing.assert_array_equal(series["x"], [1, 3, np.nan])
    np.testing.assert_array_equal(series["y"], [2, np.nan, 4])
    np.testing.assert_array_equal(series.censored["y"], [0, 0, 1])


def test_a_time_column_for_each_species(read):
    content = "ta,a,tb,b\n0,1,0.5,4\n1,2,1,5\n2,3,,\n"
    series = read(content, time={"x": "ta", "y": "tb"}, columns={"x": "a", "y": "b"})
    np.testing.assert_array_equal(series.ts, [0, 0.5, 1, 2])
    np.testing.assert_array_equal(series["y"], [np.nan, 4, 5, np.nan])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    path = tmp_path / "counts.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Counts")
    start = datetime.datetime(2024, 1, 2)
    rows = [(0, 1.5, 12), (1.5, "0,25", None), (3, 1234.5, 0)]
    for row in [["Tank 3"], [], ["day", "algae", "rotifers"]]:
        sheet.append(row)
    for day, *counts in rows:
        sheet.append([start + datetime.timedelta(day), *counts])
    book.save(path)
    assert_clean(jpk.read_series(path, **NAMES))
    book.copy_worksheet(sheet)["B5"] = "oops"
    book.save(path)
    with pytest.raises(jpk.JaxplanktonError, match="Choose one with sheet="):
        jpk.read_series(path, **NAMES)
    with pytest.raises(jpk.JaxplanktonError, match="'Counts Copy', row 5, column 'algae'"):
        jpk.read_series(path, **NAMES, sheet="counts copy")


def test_a_dataframe():
    frame = pd.read_csv(io.StringIO(CLEAN))
    assert_clean(jpk.read_series(frame.convert_dtypes(), **NAMES))
    assert_clean(jpk.read_series(frame.set_index("day")))
    dates = pd.Timestamp("2024-01-02") + pd.to_timedelta(frame.pop("day").to_numpy(), "D")
    assert_clean(jpk.read_series(frame.set_index(dates)))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("0.25", "about 2"), {}, "line 3, column 'algae': 'about 2' is not a number"),
        (CLEAN.replace("0,1.5,12", "0,x,y"), {}, "line 2, column 'algae'"),
        (CLEAN.replace("0,1.5,12", "O,1.5,12"), {}, "line 2, column 'day'"),
        (CLEAN.replace("3,1234", "end,1234"), {}, "line 4, column 'day'"),
        ("0,oops\n1,2\n2,3\n", {}, "line 1, column 1"),
        (CLEAN.replace("0.25", "0,25"), {}, "line 3.*4 cells"),
        (CLEAN.replace(",NA", "").replace(",", " "), {}, "line 3.*Write NA"),
        (CLEAN.replace("0.25", "1e999"), {}, "line 3.*not a finite"),
        (CLEAN.replace("0.25", ">5"), {}, "line 3.*above a limit"),
        (CLEAN.replace("0.25", "1-May"), {}, "line 3.*is a date"),
        (CLEAN.replace("0.25", '"0,25"'), {"decimal": "."}, "line 3.*decimal mark"),
        ('t,x\n0,0.021\n1,"1,047"\n2,0.034\n', {}, "line 3.*thousands mark"),
        ('t,x\n0,5.5\n1,"1,047"\n2,"0,3"\n3,7.5\n', {}, "line 3.*thousands mark"),
        (CLEAN.replace("0.25", '"0.25'), {}, "line 3.*quote"),
        (CLEAN.replace("1.5,0.25", ",0.25"), {}, "line 3, column 'day'.*no time"),
        ("t;x\n0;1,234\n1;2,500\n", {}, 'line 2, column .x.*decimal=","'),
        ("date,x\n13/01/2024,1\n01/14/2024,2\n", {}, "line 3.*line 2 has the day first"),
        ("date,x\n2023-02-28,1\n2023-02-30,2\n", {}, "line 3.*valid date"),
        ("date,x\n24-01-05,1\n24-01-20,2\n", {}, "four digits"),
        ("date,x\n5 Jan,1\n6 Jan,2\n", {}, "line 2.*whole, valid date"),
        ("year,month,x\n2000,1,1\n2000,13,2\n", {}, "line 3, column 'month'"),
        ("a,b\n5,1\n2,2\n", {}, "time="),
        (CLEAN, {"columns": {"x": "algea"}}, "Did you mean 'algae'"),
        (CLEAN.replace("rotifers", "algae"), {"columns": ["algae"]}, "positions"),
        (CLEAN, {"where": {"day": 7}}, "Unknown entry"),
        ("0,1\n1,2\n", {"time": "day"}, "no header"),
        ("day,algae\n", {}, "no table"),
        (b"\xd0\xcf\x11\xe0 old", {}, "Save it as xlsx"),
        (b"PK\x03\x04 cut short", {}, "xlsx workbook"),
    ],
)
def test_anything_else_is_refused_with_its_place(read, content, options, message):
    with pytest.raises(jpk.JaxplanktonError, match=message) as refusal:
        read(content, **options)
    assert "counts.csv" in str(refusal.value)


def test_short_rows_and_blank_filter_cells_give_warnings(read):
    with pytest.warns(jpk.JaxplanktonWarning, match="line 3: the row ends"):
        assert_clean(read(CLEAN.replace(",NA", "")))
    with pytest.warns(jpk.JaxplanktonWarning, match="line 3, column 'site' is empty"):
        assert len(read("site,t,x\nA,0,1\n,1,2\n", where={"site": "A"})) == 1


def test_absent_and_oversized_files(tmp_path):
    path = tmp_path / "large.csv"
    with pytest.raises(jpk.JaxplanktonError, match="Cannot read"):
        jpk.read_series(path)
    with path.open("wb") as file:
        file.truncate(51 * 10**6)
    with pytest.raises(jpk.JaxplanktonError, match="limit of 50 MB"):
        jpk.read_series(path)


@needs_data
def test_every_real_file_agrees_with_a_direct_reading():
    paths = sorted(path for path in DATA.glob("*/*") if path.suffix in (".csv", ".txt"))
    assert paths
    for path in paths:
        options = {"sep": "\t", "header": None} if path.suffix == ".txt" else {}
        frame = pd.read_csv(path, **options)
        if "Year" in frame:
            dates = pd.to_datetime(frame[["Year", "Month"]].assign(day=1))
            frame = frame.assign(Year=(dates - dates[0]).dt.days).drop(columns="Month")
        expected = frame.sort_values(frame.columns[0], kind="stable").to_numpy(float)
        series = jpk.read_series(path)
        actual = np.column_stack([series.ts, *series.values.values()])
        np.testing.assert_allclose(actual, expected, rtol=1e-13)
