"""Lining values up in time, as replicates and as sums."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._core import InputError, warn
from ._account import counted, some
from ._cells import key
from ._numbers import read_numbers, without_codes
from ._quantities import Term
from ._table import Table

_KEYS = ["group", "time"]


class Reader(NamedTuple):
    table: Table
    groups: Int[np.ndarray, " rows"]
    decimal: str | None
    missing: Collection[str]
    absent: float | None

    def samples(
        self, name: str, terms: Sequence[Term], clock: int, times: np.ndarray
    ) -> pd.DataFrame:
        """Values under their group, their time, and their number among the replicates."""
        frames = [self._of_term(term, clock, times) for term in terms]
        frame = frames[0] if len(terms) == 1 else self._summed(name, terms, frames)
        frame = frame.assign(replicate=frame.groupby(_KEYS).cumcount())
        return frame.set_index([*_KEYS, "replicate"])[["values", "censored"]]

    def _of_term(self, term: Term, clock: int, times: np.ndarray) -> pd.DataFrame:
        table, times = self.table.keep(term.rows), times[term.rows]
        numbers = read_numbers(table, term.column, self.decimal, self.missing)
        numbers = without_codes(table, term.column, numbers, self.missing)
        timeless = np.isnan(times)
        lost = timeless & ~np.isnan(numbers.values)
        table.refuse_any(lost, clock, "is no time, but the row has a value")
        keys = {"group": self.groups[term.rows], "time": times, "row": np.flatnonzero(term.rows)}
        return pd.DataFrame(keys | numbers._asdict())[~timeless]

    def _with_samples_told_apart(self, frames: list[pd.DataFrame], values: int) -> pd.DataFrame:
        """In a long table, the terms of one sample share more than a time, such as a depth."""
        frame, keys = pd.concat(frames, keys=range(len(frames)), names=["term", None]), list(_KEYS)
        frame = frame.reset_index("term").reset_index(drop=True)
        for column in self.table.positions:
            if not (repeats := frame.duplicated([*keys, "term"]).sum()):
                break
            codes = self.table[column].codes[frame["row"]]
            wider = frame.assign(sample=frame.groupby([*keys[2:], codes]).ngroup().to_numpy())
            shared = (wider.groupby(codes)["term"].nunique() > 1).mean() >= 0.5
            helps = wider.duplicated([*_KEYS, "sample", "term"]).sum() < repeats
            if column != values and shared and helps:
                frame, keys = wider, [*_KEYS, "sample"]
        frame["turn"] = frame.groupby([*keys, "term"]).cumcount().to_numpy()
        # Replicates that nothing tells apart go together in their order, if each term has as many.
        counts = frame.groupby([*keys, "term"])["row"].transform("size")
        even = counts.groupby([frame[x] for x in keys]).transform("nunique") == 1
        if not even.all():
            place = self.table.place(int(frame["row"][~even].min()), values)
            warn(f"{place}: the replicates of a sum's terms do not pair, so it is a gap there.")
        frame["values"] = frame["values"].where(even)
        return frame.assign(sample=frame.groupby([*keys, "turn"]).ngroup().to_numpy())

    def _summed(self, name: str, terms: Sequence[Term], frames: list[pd.DataFrame]) -> pd.DataFrame:
        start = f"{self.table.source}: {name!r}"
        if len({(term.column, term.rows.tobytes()) for term in terms}) < len(terms):
            raise InputError(f"{start} has the same term twice in its sum.")
        if len(units := {key(term.unit): term.unit for term in terms if term.unit}) > 1:
            raise InputError(f"{start} adds up different units: {some(list(units.values()))}.")
        is_long = terms[0].column == terms[1].column
        if is_long:
            frame = self._with_samples_told_apart(frames, terms[0].column)
        else:
            frame = pd.concat(frames).rename(columns={"row": "sample"})
        by_sample = frame.groupby([*_KEYS, "sample"])
        found = by_sample.agg(
            values=("values", "sum"),
            known=("values", "count"),
            listed=("values", "size"),
            limits=("censored", "sum"),
        ).reset_index()
        # A term without a row is absent. One whose row has a gap was not measured.
        lacking = len(terms) - found["listed" if is_long else "known"]
        found["values"] += lacking * (self.absent or 0)
        complete = found["known"] + lacking * (self.absent is not None) == len(terms)
        if partial := int(((found["known"] > 0) & ~complete).sum()):
            remedy = " Pass absent=0 if a term that is not given means none." * (
                self.absent is None
            )
            warn(f"{start} lacks a term in {counted(partial, 'sample')}, left as gaps.{remedy}")
        if bounded := int(
            (complete & (found["limits"] > 0) & (found["limits"] < len(terms))).sum()
        ):
            warn(
                f"{start} has a term below its limit in {counted(bounded, 'sample')}, so the whole "
                "sum counts as an upper limit there. Write a value in its place to avoid that."
            )
        values = found["values"].where(complete & (found["known"] > 0))
        return found.assign(values=values, censored=found["limits"] > 0)


def aligned(samples: Mapping[str, pd.DataFrame]) -> list[tuple[Any, dict[str, Any]]]:
    """For each group, the arguments of its `Series`. Dates count from the first of them all."""
    frame = pd.concat(samples, axis=1).sort_index()
    origin, found = frame.index.get_level_values("time").to_numpy().min(), []
    for group, rows in frame.groupby("group"):
        times = rows.index.get_level_values("time").to_numpy()
        own: dict[str, Any] = (
            {"ts": times - origin, "dates": times} if times.dtype.kind == "M" else {"ts": times}
        )
        own["values"] = {name: rows[name, "values"] for name in samples}
        found.append(
            (group, own | {"censored": {x: rows[x, "censored"].eq(True) for x in samples}})
        )
    return found
