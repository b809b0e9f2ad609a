"""Sums, ranges, groups and other sources; and the log of what was skipped."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxplankton as jpk

LONG = {"long": ("taxon", "n"), "columns": {"x": ["a", "b"]}}


def test_columns_are_summed(read):
    content = "t,a (mg),b (mg),c (l)\n0,1,2,0\n1,<1,<2,0\n2,NA,NA,0\n"
    series = read(content, columns={"x": ["a", "b"], "y": "a+b"})
    for name in "xy":
        assert_array_equal(series[name], [3, 3, np.nan])
        assert_array_equal(series.censored[name], [0, 1, 0])
    assert (series.units["x"], series.labels["x"]) == ("mg", "a + b")
    for terms, cause in ((["a", "c"], "different units"), (["a", "A"], "twice"), ([], "nothing")):
        with pytest.raises(jpk.JaxplanktonError, match=cause):
            read(content, columns={"x": terms})


def test_a_sum_that_lacks_a_term_is_missing_unless_absent_is_given(read):
    content = "day,taxon,n\n0,a,5\n0,b,1\n2,a,4\n3,a,2\n3,b,NA\n"
    with pytest.warns(jpk.JaxplanktonWarning, match="2 samples.*absent=0"):
        assert_array_equal(read(content, **LONG)["x"], [6, np.nan, np.nan])
    with pytest.warns(jpk.JaxplanktonWarning, match="1 sample,"):
        assert_array_equal(read(content, **LONG, absent=0)["x"], [6, 4, np.nan])
    with pytest.warns(jpk.JaxplanktonWarning, match="upper limit"):
        series = read("t,a,b\n0,9,<1\n1,1,2\n", columns=LONG["columns"])
    assert (list(series["x"]), list(series.censored["x"])) == ([10, 3], [True, False])


def test_the_terms_of_a_sum_come_from_one_sample(read):
    rows = "id,day,depth,taxon,n\n1,0,1,a,10\n2,0,9,a,20\n3,0,9,b,2\n4,1,9,a,30\n5,1,1,a,40\n"
    rows += "6,1,1,b,4\n7,1,9,b,3\n"
    assert_array_equal(read(rows, **LONG, absent=0)["x"], [10, 22, 44, 33])
    with pytest.warns(jpk.JaxplanktonWarning, match="do not pair"):
        unpaired = read("day,taxon,n\n0,a,1\n0,a,2\n0,b,3\n1,a,4\n1,b,5\n", **LONG)
    assert_array_equal(unpaired["x"], [np.nan, np.nan, 9])


def test_a_sum_never_crosses_stations_and_keeps_true_zeros(read):
    content = "day,station,taxon,n\n0,A,a,1\n0,B,b,20\n1,A,a,1\n1,A,b,2\n2,A,c,7\n"
    with pytest.warns(jpk.JaxplanktonWarning, match="lacks a term"):
        assert_array_equal(read(content, **LONG)["x"], [np.nan, np.nan, 3])
    assert_array_equal(read(content, **LONG, absent=0)["x"], [1, 20, 3, 0])
    assert_array_equal(read(content, long=LONG["long"], absent=0)["c"], [0, 0, 0, 7])


@pytest.mark.parametrize("species", [("p", "q", "r", "s"), (11, 12, 13, 14)])
@pytest.mark.parametrize("classes", ["a", ["a", "b"]])
def test_the_species_of_a_class_are_no_replicates(read, species, classes):
    rows = zip("aabb", species, (1, 10, 100, 1000), strict=True)
    content = "day,class,species,n\n" + "".join(
        f"{day},{group},{name},{day * n}\n" for group, name, n in rows for day in (1, 2)
    )
    with pytest.raises(jpk.JaxplanktonError, match=r"differ in 'species'.*long=\('species', 'n'\)"):
        read(content, long=("class", "n"), columns={"x": classes})
    assert list(read(content, long=("species", "n"), columns={"x": species[:2]})["x"]) == [11, 22]


def test_replicates_that_differ_in_kind_give_a_warning(read):
    content = "id,day,stage,mass,n\nA1,0,egg,0.1,1\nA2,0,adult,0.2,2\nA3,1,egg,0.3,3\n"
    with pytest.warns(jpk.JaxplanktonWarning, match="differ in 'stage'"):
        read(content, columns=["n"])
    assert list(read(content.replace("stage", "replicate"), columns=["n"])["n"]) == [1, 2, 3]
    assert list(read(content, columns=["n"], by="stage")["egg"]["n"]) == [1, 3]


def test_ranges_include_their_ends(read):
    content = "date;z;x\n28.2.2001 06:00;0;1\n1.3.2001 06:00;2,5;2\n2.3.2001 06:00;5,5;3\n"
    assert_array_equal(read(content, where={"z": slice(0, 2.5)})["x"], [1, 2])
    assert_array_equal(read(content, where={"z": slice(2.5, None)})["x"], [2, 3])
    assert_array_equal(read(content, where={"date": slice(None, "2001-03-01")})["x"], [1, 2])
    for span, cause in ((slice(6, 7), "from 0.0 to 5.5"), (slice("a", 1), "two numbers")):
        with pytest.raises(jpk.JaxplanktonError, match=cause):
            read(content, where={"z": span})


def test_groups_are_series_on_one_time_axis(read):
    content = "tank,rep,date,x\n2,a,2001-03-05,1\n1,a,2001-03-01,2\n1,b,2001-03-02,3\n"
    tanks = read(content, by="tank")
    assert list(tanks) == [2, 1] and tanks["1"] is tanks[1]
    assert (list(tanks[2].ts), list(tanks[1].ts), list(tanks[1].values)) == ([4], [0, 1], ["x"])
    assert tanks[2].dates[0] == np.datetime64("2001-03-05")
    assert read(content, by=("tank", "rep"))[1, "b"]["x"] == [3]


def test_a_transposed_table_works_with_filters_and_sums(read):
    content = "tank,taxon,2001-03-01,2001-03-04\nA,a,1,2\nA,b,10,20\nB,a,3,oops\nB,b,5,6\n"
    series = read(content, where={"tank": "A"}, columns=LONG["columns"])
    assert (list(series.ts), list(series["x"])) == ([0, 3], [11, 22])
    assert list(read(content, by="tank", columns=["b"])["B"]["b"]) == [5, 6]
    with pytest.raises(jpk.JaxplanktonError, match="line 4, column '2001-03-04'"):
        read(content, columns=["a"])
    frame = pd.DataFrame([[1, 2], [3, 4]], ["a", "b"], pd.to_datetime(["2001-03-01", "2001-03-04"]))
    assert list(jpk.read_series(frame)["b"]) == [3, 4]


def test_a_station_of_ocean_data_view_holds_for_its_rows(read):
    content = "//ODV\nCruise\tStation\tType\tmon/day/yr\thh:mm\tDepth [m]\tx\n"
    content += "C\t1\tB\t03/01/2001\t06:00\t1\t5\n\t\t\t\t\t9\t1\n"
    content += "C\t2\tB\t03/02/2001\t18:00\t1\t6\n\t\t\t\t\t9\t2\n"
    series = read(content, where={"Depth": 9}, columns=["x"])
    assert (list(series.ts), list(series["x"])) == ([0, 1.5], [1, 2])


def test_repeated_flags_are_named_after_their_columns(read):
    assert list(read("t,a,QF,b,QF\n0,1,0,2,9\n1,2,0,3,9\n").values) == ["a", "a QF", "b", "b QF"]


@pytest.mark.parametrize("engine", [None, "scipy", "h5netcdf"])
def test_xarray_and_netcdf(tmp_path, engine):
    dates = pd.to_datetime(["2001-03-01", "2001-03-04"])
    source = xr.Dataset(
        {
            "chl": (("time", "depth"), [[1, 2], [3, np.nan]], {"units": "mg/m3"}),
            "wind": ("time", [7.0, 8.0]),
        },
        {"time": dates, "depth": [1.0, 9.0]},
    )
    if engine:
        source.to_netcdf(tmp_path / "lake.nc", engine=engine)
        source = tmp_path / "lake.nc"
    series = jpk.read_series(source, columns={"x": "chl"}, where={"depth": 9})
    assert list(series.ts) == [0, 3] and series.units["x"] == "mg/m3"
    assert_array_equal(series["x"], [2, np.nan])
    assert list(jpk.read_series(source, columns=["wind"])["wind"]) == [7, 8]


@pytest.mark.parametrize(
    ("header", "ts", "unit"),
    [
        ("time (h)", [0, 12, 48], "h"),
        ("hours", [0, 12, 48], "hours"),
        ("time (h:mm)", [0, 0.5, 2], "days"),
        ("time", [0, 0.5, 2], "days"),
    ],
)
def test_durations_are_in_the_unit_that_is_given_for_them(header, ts, unit):
    durations = pd.to_timedelta([0, 12, 48], "h")
    book = openpyxl.Workbook()
    for row in [(header, "x"), *((t, 1) for t in durations.to_pytimedelta())]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    for source in (io.BytesIO(file.getvalue()), pd.DataFrame({header: durations, "x": 1})):
        series = jpk.read_series(source)
        assert (list(series.ts), series.units["t"]) == (ts, unit)


def test_evenly_spaced_keys_of_a_pandas_series_are_times():
    assert list(jpk.read_series(pd.Series({0: 1.0, 7: 2.0, 14: 3.0})).ts) == [0, 7, 14]
    with pytest.raises(jpk.JaxplanktonError, match="no times"):
        jpk.read_series(pd.Series([5, 4, 3]).iloc[1:])


def test_a_pandas_series_and_elapsed_times_in_a_workbook():
    for index in ([0, 2], [0.0, 2.0], pd.to_timedelta([0, 48], "h"), pd.Index([0, 2], name="day")):
        assert list(jpk.read_series(pd.Series([5, 4], index, name="x")).ts) == [0, 2]
    with pytest.raises(jpk.JaxplanktonError, match="no times"):
        jpk.read_series(pd.Series([5, 4]))
    with pytest.raises(jpk.JaxplanktonError, match="may be a label"):
        jpk.read_series(pd.DataFrame({"x": [5, 4]}).reset_index())
    book = openpyxl.Workbook()
    file = io.BytesIO()
    times = datetime.time(12), datetime.timedelta(hours=30), datetime.datetime(1900, 1, 2, 6)
    for row in [("Time", "x"), *((t, 1) for t in times)]:
        book.active.append(row)
    book.save(file)
    assert list(jpk.read_series(io.BytesIO(file.getvalue())).ts) == [0.5, 1.25, 2.25]


@pytest.mark.parametrize(
    "content",
    [
        "day,x,a,b\n0,1,p,q\nlast,2,p,q\n",
        "day,x\n0,1\n#1,2\n2,3\n",
        "day,x,y\n0,1,BDL\n1,2,BDL\n2,3,4\n",
    ],
)
def test_a_number_that_is_left_out_is_reported(read, content):
    with pytest.warns(jpk.JaxplanktonWarning, match="line .*left out"):
        read(content)


@pytest.mark.parametrize("site", ["North", "N", "Max"])
def test_a_last_row_with_missing_values_is_no_footer(read, site):
    rows = "".join(f"{site},x,y,{z},2001-03-0{i + 1},{i}\n" for i, z in enumerate((5, 5, "NA")))
    assert list(read(f"site,a,b,depth,date,x\n{rows}")["x"]) == [0, 1, 2]


def test_printing_accounts_for_every_line_and_column(read):
    series = read(
        "Lake survey\ndate,site,Algae,pH,note,\nUTC,,mg/l,,,\n2001-03-01,A,<1,7,o\x1b[2Jk,\n"
        "# new net\n2001-03-01,B,9,7,,\n2001-03-04,A,-999,7,,\n,A,,,,\nMean,,5,7,,\n",
        columns={"x": "algae"},
        where={"site": "A", "pH": [7, ""]},
    ).window(0, 3)
    for fact in (
        "time: column 'date', as dates; 2001-03-01 to 2001-03-04; in days",
        "x: column 'Algae'; 1 value from 1 to 1; in mg/l; 1 gap; 1 below a limit",
        "(1): above the table",
        "(3): units",
        "(5): comments",
        "(6): another 'site'",
        "(8): no time",
        "(9): totals",
        "('note'): text",
        "-999 in 'Algae' is taken as a gap",
    ):
        assert fact in str(series)
    assert "\x1b" not in str(read("t,a\x1b[2J\n0,1\n1,2\n"))
