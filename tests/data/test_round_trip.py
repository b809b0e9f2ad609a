"""A random series in a random form comes back whole, or is refused; never as another series."""

import csv
import datetime
import io
import random
import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplankton as jpk

DAY = datetime.timedelta(1)


def spelt(*formats):
    return lambda date, _: [date.strftime(x) for x in formats]


def elapsed(_, since):
    minutes = round(since / DAY * 1440)
    return [f"{minutes // 60}:{minutes % 60:02}:00"]


# Headers, the cells of a date and of the time since the first, and the finest step in hours.
TIMES = [
    (["day"], lambda _, since: [since / DAY], 6),
    (["Time (d)"], lambda _, since: [since / DAY], 6),
    (["Time"], elapsed, 6),
    (["day", "hour"], lambda _, since: [since.days, since.seconds // 3600], 6),
    (["year", "week"], spelt("%G", "%V"), 168),
    (["year", "doy"], spelt("%Y", "%j"), 24),
    (["year", "day"], spelt("%Y", "%j"), 24),
    (["Day", "Month", "Year"], spelt("%d", "%b", "%y"), 24),
    (["year", "month", "day", "hour"], spelt("%Y", "%m", "%d", "%H"), 6),
    (["date", "time"], spelt("%Y%m%d", "%H:%M"), 6),
    (["hhmm", "Date"], spelt("%H%M", "%d.%m.%Y"), 6),
    (["date", "time"], lambda date, _: [f"{date:%Y-%m-%d}", 100 * date.hour], 6),
    (["sampled"], spelt("%Y-%m-%dT%H:%M:%SZ"), 6),
    *((["datetime"], spelt(x), 6) for x in ("%Y%m%d%H%M", "%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M")),
    *((["date"], spelt(x), 24) for x in ("%Y%m%d", "%y%m%d", "%d%m%y", "%d%m%Y", "%Y%j")),
    *((["Date"], spelt(x), 24) for x in ("%d/%m/%Y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y")),
]
BYSTANDERS = {
    "bottle": lambda i, _: 101 + i,
    "rep": lambda i, _: 1 + i % 3,
    "site": lambda i, _: "0100",
    "lake": lambda i, _: "Long Lake",
    "depth": lambda i, rng: rng.choice([5, "NA"]),
    "T": lambda i, rng: rng.uniform(4, 20),
    "doubling time": lambda i, rng: rng.randint(10, 40),
    "note": lambda i, rng: rng.choice(["", "ok", "net torn"]),
}


def written(rng):
    """The text, the days since the first sample, the dates, and the values."""
    headers, cells_of, hours = rng.choice(TIMES)
    start = datetime.date.fromisocalendar(rng.randint(1940, 2015), rng.randint(1, 52), 1)
    steps = [rng.randint(1, rng.choice([3, 60])) for _ in range(rng.randint(2, 11))]
    since = [datetime.timedelta(hours=hours * int(x)) for x in np.cumsum([0, *steps])]
    dates = [datetime.datetime.combine(start, datetime.time()) + x for x in since]
    xs = [round(10 ** rng.uniform(-2, 4), rng.randint(2, 4)) for _ in since]
    xs = [np.nan if i and rng.random() < 0.15 else x for i, x in enumerate(xs)]
    gap, times = rng.choice(["NA", "", "-999", "n.d."]), list(map(cells_of, dates, since))
    values = [gap if np.isnan(x) else x for x in xs]
    blocks = [[headers, *times], [["algae"], *([x] for x in values)]]
    for name in rng.sample(list(BYSTANDERS), rng.randint(0, 3)):
        blocks.append([[name], *([BYSTANDERS[name](i, rng)] for i in range(len(xs)))])
    rng.shuffle(blocks)
    header, *rows = ([x for cells in row for x in cells] for row in zip(*blocks, strict=True))
    if rng.random() < 0.2:
        rng.shuffle(rows)
    if len(headers) == 1 and rng.random() < 0.15:
        header, rows = ["taxon", *(x[0] for x in times)], [["algae", *values]]
    elif rng.random() < 0.15:
        rows = [[i + 1, *row] for i, row in enumerate(rows)]
        header = ["", *header] if rng.random() < 0.5 else header
    above = rng.sample([["Survey of the lake"], ["# run 3"], ["Exported", "2019-05-01"]], 1)
    below = rng.sample([["Source: our counts"], [], ["# end"]], 1)
    separator, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", "|."])
    file = io.StringIO()
    for row in [*above * rng.randint(0, 1), header, *rows, *below]:
        cells = [str(x).replace(".", mark) if isinstance(x, float) else x for x in row]
        csv.writer(file, delimiter=separator).writerow(cells)
    return file.getvalue(), [x / DAY for x in since], dates, xs, headers


def comes_back(seed):
    text, ts, dates, xs, headers = written(random.Random(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            series = jpk.read_series(io.StringIO(text), columns={"x": "algae"})
        except (jpk.JaxplanktonError, jpk.JaxplanktonWarning):
            return False
    # Within one year, its days or weeks may serve as they are.
    unit = 7 if headers[-1] == "week" and series.dates is None else 1
    np.testing.assert_allclose(unit * (series.ts - series.ts[0]), ts, err_msg=text)
    np.testing.assert_array_equal(series["x"], xs, text)
    assert series.dates is None or series.dates.tolist() == dates, text
    return True


@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_a_series_never_comes_back_as_another(seed):
    comes_back(seed)


def test_most_come_back():
    assert sum(map(comes_back, range(200))) > 150
