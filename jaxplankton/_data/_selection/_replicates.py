"""Checking that the rows which one quantity has at one time are replicates.

Rows that a column of species or of stages tells apart are parts of a whole, and a fit would take
them for repeated measurements of it. Only a column that is named like a station, a depth or a
replicate is known to label repeats.
"""

import numpy as np
import pandas as pd

from ..._core import InputError, warn
from .._tables import Table, TableColumn, names_identifier, names_sample_label, names_units
from ._quantities import QuantityTerm
from ._roles import ColumnRoles


def check_replicates(roles: ColumnRoles, unfiltered: Table, groups: np.ndarray) -> None:
    """Refuse replicates that are divisions of their name, and warn of any that differ in kind.

    `groups` holds the index of each row's series.
    """
    table = roles.table
    name_columns = [] if roles.name_column is None else [roles.name_column]
    used = {term.column for terms in roles.quantities.values() for term in terms}
    used = used.union(*roles.time_columns.values(), name_columns)
    labels = [x for x in table.positions if x not in used and names_sample_label(table[x].header)]
    suspects = [x for x in table.positions if x not in used and x not in labels]
    if not suspects:
        return

    keys = [groups, *(table[x].codes for x in (*labels, *name_columns))]
    repeats = {x: _number_repeats([times.values, *keys]) for x, times in roles.times.items()}
    for name, terms in roles.quantities.items():
        samples = repeats[roles.time_columns[name]]
        for term in terms if len(samples) else ():
            has_value = term.rows[samples.index] & ~table[term.column].missing[samples.index]
            for column in [x for x in suspects if _varies_within(table[x], samples[has_value])]:
                _report(roles, unfiltered, column, term)
                suspects.remove(column)


def _number_repeats(keys: list[np.ndarray]) -> pd.Series:
    """Number the sets of several rows with equal keys. The index is that of their rows."""
    frame = pd.DataFrame(dict(enumerate(keys))).dropna()
    repeats = frame[frame.duplicated(keep=False)]
    return repeats.groupby(list(repeats.columns)).ngroup()


def _varies_within(column: TableColumn, samples: pd.Series) -> bool:
    """Whether two rows of one sample have different entries. An empty cell is no entry."""
    samples = samples[~column.missing[samples.index]]
    entries = pd.Series(column.codes[samples.index])
    return bool((entries.groupby(samples.to_numpy()).nunique() > 1).any())


def _report(roles: ColumnRoles, unfiltered: Table, column: int, term: QuantityTerm) -> None:
    """Refuse or warn of a column that tells replicates apart, unless it only numbers or dates them.

    Its entries are divisions of the names if none occurs under two names, as species are of their
    classes.
    """
    data = unfiltered[column]
    present = data.codes[~data.missing]
    entries_recur = 2 * np.unique(present).size <= present.size
    is_category = not (data.holds_values or names_identifier(data.header))
    if names_units(data.header) or not (is_category or entries_recur):
        return

    title = unfiltered.title(column)
    cause = f"{unfiltered.source}: rows of {term.title!r} at one time differ in {title!r}"
    if roles.name_column is not None:
        names = pd.Series(unfiltered[roles.name_column].codes[~data.missing])
        if names.nunique() > 1 and (names.groupby(present).nunique() == 1).all():
            long = (title, unfiltered.title(term.column))
            raise InputError(
                f"{cause}, so they are no replicates. Read them with long={long}, and list those "
                "to add up in columns=. Or choose with where= or by=."
            )
    if is_category:
        warn(
            f"{cause}, but are taken for replicates. If they are not, tell them apart with long=, "
            'where= or by=. If they are, call that column "replicate".'
        )
