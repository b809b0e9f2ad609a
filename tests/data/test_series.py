import datetime

import numpy as np
import pytest

import jaxplankton as jpk


def test_rows_are_sorted_and_replicates_keep_their_order():
    series = jpk.Series([2, 0, 2, 1], {"x": [5, 6, 7, None]}, censored={"x": [0, 1, 0, 1]})
    np.testing.assert_array_equal(series.ts, [0, 1, 2, 2])
    np.testing.assert_array_equal(series["x"], [6, np.nan, 5, 7])
    np.testing.assert_array_equal(series.censored["x"], [True, False, False, False])


def test_a_window_includes_its_ends_and_keeps_the_rest():
    series = jpk.Series(range(5), {"x": range(5)}, units={"x": "mg"}, credit="ours")
    part = series.window(1, 3)
    np.testing.assert_array_equal(part.ts, [1, 2, 3])
    assert (part.units, part.credit, len(series.window(t1=1))) == ({"x": "mg"}, "ours", 2)
    with pytest.raises(jpk.JaxplanktonError, match="runs from 0 to 4"):
        series.window(7, 9)


def test_dates_become_days_since_the_first_sample():
    dates = [datetime.date(2024, 3, 1), datetime.date(2024, 2, 27), datetime.date(2024, 3, 4)]
    series = jpk.Series(dates, {"x": [1, 2, 3]})
    np.testing.assert_array_equal(series.ts, [0, 3, 6])
    later = series.window("2024-03-01", "2024-12-31")
    np.testing.assert_array_equal(later.ts, [3, 6])
    np.testing.assert_array_equal(later.window(t0="2024-03-02").ts, [6])
    assert later.dates[0] == np.datetime64("2024-03-01")


def test_a_driver_warns_that_it_takes_a_limit_for_a_value():
    series = jpk.Series([0, 1], {"N": [0.5, 2]}, censored={"N": [True, False]})
    with pytest.warns(jpk.JaxplanktonWarning, match="limit for the value of 'N' at 1 time"):
        assert list(series.driver("N").values) == [0.5, 2]


@pytest.mark.parametrize(
    ("ts", "values", "cause"),
    [
        ([0, 1], {"x": [1]}, "2 times, but x"),
        ([0, np.nan], {"x": [1, 2]}, "index 1 is missing"),
        ([0, 1], {"x": [1, np.inf]}, "infinite"),
        ([0, 1], {"x": [1, "many"]}, "must hold numbers"),
        ([0, 1], [1, 2], "by name"),
        ([], {"x": []}, "one or more times"),
        (["01/02/2024"], {"x": [1]}, "read_series"),
    ],
)
def test_bad_arrays_are_refused(ts, values, cause):
    with pytest.raises(jpk.JaxplanktonError, match=cause):
        jpk.Series(ts, values)
