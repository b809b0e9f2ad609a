"""Reading a table of 100,000 rows, against pandas, which checks nothing."""

import io

import numpy as np
import pandas as pd
from harness import Row, timed

import jaxplankton as jpk


def run(quick):
    count, random = 2000 if quick else 100_000, np.random.default_rng(0)
    values = {name: random.lognormal(size=count).round(5) for name in "xyz"}
    table = pd.DataFrame({"site": random.choice(["A", "B"], count), **values})
    dates = pd.date_range("2000-01-01", periods=count, freq="37min")
    german = {"sep": ";", "decimal": ","}
    forms = {
        "numbered days": (table.assign(day=np.arange(count) / 32), {}, None),
        "ISO dates": (table.assign(date=dates), {}, None),
        "day-first dates and decimal commas": (table.assign(date=dates), german, "%d.%m.%Y %H:%M"),
    }
    rows = []
    for name, (frame, options, spelling) in forms.items():
        text = frame.to_csv(index=False, date_format=spelling, **options)
        ours = timed(lambda text=text: jpk.read_series(io.StringIO(text))).best
        theirs = timed(lambda text=text, x=options: pd.read_csv(io.StringIO(text), **x)).best
        detail = f"{ours / theirs:.0f} x the time of read_csv"
        rows.append(Row(f"reading {name}", f"{ours:.2f} s", "about 1 s", ours < 1.2, detail))
    return rows
