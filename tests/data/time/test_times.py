"""Which column is the time, and what it means. In these tables a bar ends a line."""

import datetime
import json
import re
import warnings

import numpy as np
import pytest

import jaxplankton as jpk
from tests.reference import DATA

X = {"columns": {"x": "x"}}


def lines(text):
    return text.replace("|", "\n")


@pytest.mark.parametrize(
    ("content", "ts", "start"),
    [
        ("Time,x|0:00:00,1|30:00:00,2|2 days 06:00:00,3", [0, 1.25, 2.25], None),
        ("t [min],x|0:00,1|36:00,2", [0, 0.025], None),
        ("year,week,x|2015,52,1|2015,53,2|2016,1,3", [0, 7, 14], "2015-12-21"),
        ("Year,JulianDay,x|1996,365,1|1997,1.5,2", [0, 2.5], "1996-12-30"),
        ("year,day,x|1999,360,1|2000,3,2", [0, 8], "1999-12-26"),
        ("year,day,x|1999,360,1|2000,368,2", [360, 368], None),
        ("year,day,x|1999,100,1|1999,110,2", [100, 110], None),
        ("month,day,x|5,0,1|6,40,2", [0, 40], None),
        ("day,hour,x|3,6,1|3,18,2|4,,3", [3.25, 3.75, 4], None),
        ("day,time,x|3,06:00,1|4,18:00,2", [3.25, 4.75], None),
        ("day,hour,x|0,0,1|0,12,2|1,24,3|1,36,4", [0, 12, 24, 36], None),
        ("date,hour,x|2001-03-04,6,1|2001-03-04,18,2", [0, 0.5], "2001-03-04T06"),
        ("date,hhmm,x|2001-03-04,600,1|2001-03-05,,2", [0, 0.75], "2001-03-04T06"),
        ("time,date,x|0630,2001-03-04,1|1830,2001-03-04,2", [0, 0.5], "2001-03-04T06:30"),
        ("year,doy,hour,x|2001,2,600,1|2001,2,2400,2", [0, 0.75], "2001-01-02T06"),
        ("yr,mo,day,hr,min,x|01,1,2,6,30,1|01,1,2,18,30,2", [0, 0.5], "2001-01-02T06:30"),
        ("date time x|2001-03-04 6:00 AM 1|2001-03-04 6:00 PM 2", [0, 0.5], "2001-03-04T06"),
        ("site,date,x|0100,2001-03-04,1|0200,2001-03-05,2", [0, 1], "2001-03-04"),
        ("bottle,sampled,x|1,20010304,1|2,20010404,2", [0, 31], "2001-03-04"),
        ("date,x|2001030406,1|2001030418,2", [0, 0.5], "2001-03-04T06"),
        ("date,x|1999365,1|2000002,2", [0, 2], "1999-12-31"),
        ("date,x|31121999,1|2012000,2", [0, 2], "1999-12-31"),
        ("ddmmyy,x|010203,1|010303,2", [0, 28], "2003-02-01"),
        ("yymmdd,x|991231,1|102,2", [0, 2], "1999-12-31"),
        ("date (mm/dd/yyyy),x|01/02/2003,1|01/03/2003,2", [0, 1], "2003-01-02"),
        ("date,x|30-Dec-58,1|2-Jan-59,2", [0, 3], "1958-12-30"),
        ("date,x|13.1.50 06:00,1|13.1.70 06:00,2", [0, 7305], "1950-01-13T06"),
        ("year,month,x|68,12,1|69,1,2", [0, 31], "1968-12-01"),
        ("year,month,taken,x|2001,3,2001-03-04,1|2001,3,2001-03-20,2", [0, 16], "2001-03-04"),
        ("year,doy,depth,x|2001,5,1,1|2001,7,1,2", [0, 2], "2001-01-05"),
        ("year,jd,x|2001,5,1|2001,7,2", [0, 2], "2001-01-05"),
        (
            "analysed,sampled,x|2001-09-01,2001-03-04,1|2001-09-09,2001-03-06,2",
            [0, 2],
            "2001-03-04",
        ),
        ("doubling time,when,x|5,2001-03-04,1|3,2001-03-06,2", [0, 2], "2001-03-04"),
        ("date,day,x|2001-03-04,7,1|2001-03-06,0,2", [0, 2], "2001-03-04"),
        ("time,date,x|0,2001-03-04,1|48,2001-03-06,2", [0, 48], None),
        ("date,elapsed (h),x|2001-03-04,0,1|2001-03-04,6,2|2001-03-05,24,3", [0, 6, 24], None),
        ("T,day,x|10,0,1|8,2,2", [0, 2], None),
        ("x_time,x,y_time,y|1,1,1.5,5|2,2,2.5,6", [1, 2], None),
        ("time (s),x|120000,1|180000,2", [120_000, 180_000], None),
        ("year,month,date,x|2001,1,30,1|2001,2,2,2", [0, 3], "2001-01-30"),
        ("YEAR,MO,DY,x|2001,1,30,1|2001,2,2,2", [0, 3], "2001-01-30"),
        ("YY,MM,DD,hh,mm,x|2001,1,5,0,0,1|2001,1,5,0,36,2", [0, 0.025], "2001-01-05"),
        ("SDATE,STIME,x|15/04/2001,0900,1|15/04/2001,2100,2", [0, 0.5], "2001-04-15T09"),
        ("date,photoperiod,x|2001-03-04,12:12,1|2001-03-05,16:08,2", [0, 1], "2001-03-04"),
        ("day,sampled,x|30,2001-03-30,1|2,2001-04-02,2", [0, 3], "2001-03-30"),
        ("day,batch,x|0,2001-03-30,1|2,2001-03-01,2", [0, 2], None),
        ("week,x|2015-W53,1|2016-W01,2", [0, 7], "2015-12-28"),
        ("day,2018,2019,2020,x|1,5,5,5,1|2,5,5,5,2", [1, 2], None),
        ("year,x,ice days|2018,1,120|2019,2,100", [2018, 2019], None),
        ("time (s),x|100101,1|110102,2", [100101, 110102], None),
        ("species,2001-03-04,2001-03-06,total|x,1,2,3|y,5,5,10", [0, 2], "2001-03-04"),
        ("species,45323,45342|x,1,2", [0, 19], "2024-02-01"),
        (
            "date,analysed,x|2001-03-04,4 Mar 01 9:00,1|2001-03-04,4 Mar 01 9:30,2|2001-03-05,,3",
            [0, 0, 1],
            "2001-03-04",
        ),
        ('site,day,x|"A",0,1,|"B",2,2,', [0, 2], None),
        ("species,1,2,3|day,0,2,5|x,1,2,3", [0, 2, 5], None),
        ("minutes,x|1,1|2,2", [1, 2], None),
        ("year,x|1990,1|1991,2", [1990, 1991], None),
    ],
)
def test_the_one_possible_time_is_found(read, content, ts, start):
    series = read(lines(content), **X)
    np.testing.assert_allclose(series.ts, ts)
    np.testing.assert_array_equal(series["x"], np.arange(len(ts)) + 1)
    assert (None if start is None else np.datetime64(start)) == (
        None if series.dates is None else series.dates[0]
    )


@pytest.mark.parametrize(
    ("content", "cause", "remedy", "ts"),
    [
        ("bottle,u,x|3,0,1|7,5,2", "label", {"time": "u"}, [0, 5]),
        ("u,x|0,1|2.5,2", "named like a time", {"time": "u"}, [0, 2.5]),
        ("time,x|0:00,1|36:00,2", "or minutes", {"time_format": "%H:%M"}, [0, 1.5]),
        ("Flasche,u,x|1,0,1|2,5,2", "label", {"time": "u"}, [0, 5]),
        ("year,u,x|2001,0,1|2001,5,2", "same in every row", {"time": "u"}, [0, 5]),
        ("month,day,x|5,30,1|6,2,2", "leaves out 'month'", {"time": "day"}, [2, 30]),
        ("year,season,x|2001,1,1|2001,2,2|2002,1,3", "'season'", {"time": "year"}, None),
        ("year,day,x|2001,9,1|2002,3,2", "start of each", {"time": ("year", "day")}, [0, 359]),
        ("day,time,x|0,9,1|1,8,2", "time of day", {"time": ("day", "time")}, [9 / 24, 32 / 24]),
        (
            "date,time,x|2001-03-04,600,1|2001-03-04,1800,2",
            "time of day",
            {"time": ("date", "time")},
            [0, 0.5],
        ),
        ("doy,x|350,1|360,2|5,3", "starts again", {"time": "doy"}, [5, 350, 360]),
        ("time,x|22:00:00,1|23:00:00,2|00:00:00,3", "starts again", {"time": "time"}, None),
        (
            "a,b,x|2001-03-04,2001-05-01,1|2001-03-05,2001-06-01,2",
            "different",
            {"time": "b"},
            [0, 31],
        ),
        ("day,when,x|0,2001-03-04,1|90,2001-03-05,2", "different", {"time": "day"}, [0, 90]),
        ("date,x|010203,1|010204,2", "looks like a date", {"time_format": "%y%m%d"}, [0, 1]),
        ("t,x|950228,1|950301,2", "looks like a date", {"time_format": "number"}, [950228, 950301]),
        ("date,x|50228,1|50301,2", "lost a zero", {"time_format": "%y%m%d"}, [0, 1]),
        ("t,x|2001.11,1|2001.12,2|2002.01,3", "month", {"time_format": "%Y.%m"}, [0, 30, 61]),
        ("date,x|24-01-05,1|24-01-20,2", "its year", {"time_format": "%y-%m-%d"}, [0, 15]),
        ("t\tx|1\t0\t|2\t5\t", "R's name", {"row_names": False}, [1, 2]),
        ("month,day,x|4,5,1|5,6,2", "leaves out 'month'", {"time": "day"}, [5, 6]),
        ("date,x|28.03,1|04.04,2", "without its year", {"time_format": "number"}, None),
        ("date,x|0328,1|0404,2", "without its year", {"time_format": "number"}, None),
        ("week,x|201553,1|201601,2", "looks like a date", {"time_format": "%G%V"}, [0, 7]),
        ("year,week,x|2021,0,1|2021,1,2|2022,0,3", "different", {"time": "week"}, None),
        ("time,x|0900,1|2100,2", "hhmm", {"time_format": "%H%M"}, [0.375, 0.875]),
        ("s1,0,2,5|x,1,2,3", "times across", {"transpose": True}, [0, 2, 5]),
    ],
)
def test_an_ambiguous_time_is_refused_with_an_option_that_works(read, content, cause, remedy, ts):
    with pytest.raises(jpk.JaxplanktonError, match=cause) as refusal:
        read(lines(content), **X)
    ((option, value),) = remedy.items()
    assert f"{option}={value!r}" in str(refusal.value).replace('"', "'")
    series = read(lines(content), **X, **remedy)
    if ts is not None:
        np.testing.assert_allclose(series.ts, ts)


@pytest.mark.parametrize(
    ("content", "remedy", "ts"),
    [
        ("year,x|2001,1|2001,2|2002,3", {"time": "year"}, [2001, 2001, 2002]),
        ("date,time,x|2001-03-04,930,1|2001-03-06,815,2", {"time": "date"}, [0, 2]),
    ],
)
def test_a_likely_time_is_read_with_a_warning_that_an_option_ends(read, content, remedy, ts):
    ((option, value),) = remedy.items()
    with pytest.warns(jpk.JaxplanktonWarning, match=f"{option}=.{re.escape(value)}"):
        np.testing.assert_allclose(read(lines(content), **X).ts, ts)
    np.testing.assert_allclose(read(lines(content), **X, **remedy).ts, ts)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,x,time,y|1,1,1.5,5|2,2,2.5,6", {}, r"time=\{'x': 0, 'y': 2\}"),
        ("x_date,x,y_date,y|2001-03-04,1,2001-03-05,5|2001-03-06,2,2001-03-07,6", {}, "its own"),
        ("date,x|20010304,1|2001035,2|20010306,3", {}, "line 3.*valid date"),
        ("year,week,x|2020,53,1|2021,53,2", {"time": ("year", "week")}, "line 3.*valid week"),
        ("year,doy,x|2001,365,1|2001,366,2", {}, "line 3.*valid"),
        ("date,hhmm,x|2001-03-04,930,1|2001-03-05,975,2", {}, "line 3.*time of day"),
        ("date,x|2001-03-04 25:00,1|2001-03-05 01:00,2", {}, "line 2.*valid date"),
        ("date,x|13/1/10,1|13/1/50,2", {}, "line 3.*century"),
        ("date,day,month,year,x|44998,13,3,23,1|3/20/23,20,3,23,2", {}, "44998.*time=.*'month'"),
        ("date,x|3/30/2024 1:00,1|3/31/2024 1:00 CST,2|4/1/2024 1:00,3", {}, "line 3.*valid date"),
        ("t,x|0,1|1,2", {"origin": "March"}, "origin must be a date"),
        ("month,x|0,1|1,2", {"origin": "2024-03-01"}, "these are in 'months'"),
        ("t,x|0,1|1,2", {"time_format": "%q%y"}, "not a format"),
    ],
)
def test_a_faulty_time_is_refused(read, content, options, message):
    with pytest.raises(jpk.JaxplanktonError, match=message):
        read(lines(content), **options)


@pytest.mark.parametrize("form", ["Mar {} 2024 12:00:00 GMT+0{}00", "{} Mar 2024 12:00 UTC+0{}:00"])
def test_an_offset_after_gmt_is_east_of_it(read, form):
    series = read(f"date,x\n{form.format(30, 1)},1\n{form.format(31, 2)},2\n")
    assert series.dates[0] == np.datetime64("2024-03-30T11:00")
    np.testing.assert_allclose(24 * series.ts, [0, 23])


@pytest.mark.parametrize(
    ("content", "ts"),
    [
        ("date,x|2024-03-02,1|2024-03-04,2", [1, 3]),
        ("t,x|1,1|3,2", [1, 3]),
        ("hours,x|24,1|72,2", [24, 72]),
    ],
)
def test_origin_is_the_date_of_time_zero(read, content, ts):
    series = read(lines(content), origin="2024-03-01")
    np.testing.assert_array_equal(series.ts, ts)
    assert list(series.dates) == [np.datetime64("2024-03-02"), np.datetime64("2024-03-04")]
    assert list(series.window("2024-03-03")["x"]) == [2]


def test_time_format_describes_columns_without_a_header(read):
    options = {"time": (0, 1, 2), "columns": [3], "time_format": "%Y %j %H%M"}
    series = read("2020,100,130,5\n2020,101,1330,6\n", **options)
    assert list(series.ts) == [0, 1.5] and series.dates[0] == np.datetime64("2020-04-09T01:30")


@pytest.mark.parametrize(
    ("content", "time", "ts", "start"),
    [
        ("2020,2,28,1|2020,3,1,2", (0, 1, 2), [0, 2], "2020-02-28"),
        ("2020,2,1|2020,3,2", (0, 1), [0, 29], "2020-02-01"),
        ("28,2,2020,1|1,3,2020,2", (2, 1, 0), [0, 2], "2020-02-28"),
        ("2020,2,28,6,1|2020,3,1,18,2", (0, 1, 2, 3), [0, 2.5], "2020-02-28T06"),
        ("2020,2,28,6:00,1|2020,3,1,18:00,2", (0, 1, 2, 3), [0, 2.5], "2020-02-28T06"),
        ("2020-02-28,6,1|2020-03-01,18,2", (0, 1), [0, 2.5], "2020-02-28T06"),
        ("2020-02-28,6,30,1|2020-03-01,18,30,2", (0, 1, 2), [0, 2.5], "2020-02-28T06:30"),
        ("year,month,,x|2020,2,3,1|2020,2,5,2", (0, 1, 2), [0, 2], "2020-02-03"),
        ("year,day,,x|2020,59,6,1|2020,61,12,2", (0, 1, 2), [0, 2.25], "2020-02-28T06"),
    ],
)
def test_columns_without_a_header_are_the_parts_of_a_date_in_order(read, content, time, ts, start):
    series = read(lines(content), time=time, columns={"x": -1})
    np.testing.assert_allclose(series.ts, ts)
    np.testing.assert_array_equal(series["x"], [1, 2])
    assert series.dates[0] == np.datetime64(start)


def test_a_day_of_the_year_without_a_header_is_refused_with_advice(read):
    with pytest.raises(jpk.JaxplanktonError, match=r"valid month.*%Y %j"):
        read("2020,100,5\n2020,101,6\n", time=(0, 1))


def test_a_year_of_two_digits_is_never_far_in_the_future(read):
    this_year = datetime.date.today().year
    for year in (this_year + 1, this_year - 97):
        assert read(f"date,x\n13/1/{year % 100:02},1\n").dates[0] == np.datetime64(f"{year}-01-13")


CASES = DATA.parent / "cases" / "files"


@pytest.mark.skipif(not CASES.is_dir(), reason="The tables of cases are not beside the data.")
def test_the_collected_tables_are_read_rightly_or_refused():
    for case in json.loads((CASES / "expected.json").read_text()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                series = jpk.read_series(CASES / case["file"], **case["options"])
            except jpk.JaxplanktonError:
                assert case["refusal_allowed"], case["file"]
                continue
        if case["ts"] is None:
            assert caught, case["file"]
            continue
        np.testing.assert_allclose(series.ts, case["ts"], err_msg=case["file"])
        for name, values in case["values"].items():
            np.testing.assert_array_equal(series[name], np.array(values, float), case["file"])
