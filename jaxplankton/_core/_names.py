"""Names of entries, such as "P[3]" and "K[0,1]", and of the arrays that they belong to."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

_ENTRY = re.compile(r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")
_MOST_LISTED = 4  # of the entries of one array


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """In the order of `ravel`. A number has no entries, and keeps its name."""
    places = np.ndindex(*shape)
    return [f"{name}[{','.join(map(str, place))}]" for place in places] if shape else [name]


def parse_entry(name: object) -> tuple[str, tuple[int, ...]]:
    """The name of the array and the index, which is empty unless this names an entry."""
    found = _ENTRY.fullmatch(str(name))
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (str(name), ())


def entries_of(name: str, names: Iterable[str]) -> list[int]:
    """The places among `names` of the entries of this array."""
    return [
        i for i, x in enumerate(names) if x.startswith(f"{name}[") and parse_entry(x)[0] == name
    ]


def unit_of(units: Mapping[str, str], name: str) -> str | None:
    """An entry has the unit of its array."""
    return units.get(name) or units.get(parse_entry(name)[0])


def abridged(names: Iterable[str]) -> str:
    """As a list for a reader, in which a long run of entries shows only its ends."""
    parts = []

    def run_of(item: tuple[int, str]) -> tuple[str, int]:
        array, index = parse_entry(item[1])
        return array, index[0] - item[0] if len(index) == 1 else 0

    for _, group in itertools.groupby(enumerate(names), run_of):
        some = [name for _, name in group]
        parts += some if len(some) <= _MOST_LISTED else [f"{some[0]} to {some[-1]}"]
    return ", ".join(parts)
