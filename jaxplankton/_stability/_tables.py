"""Showing results as text and as DataFrames."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def data_frame(content: Any, columns: Sequence[str] | None = None) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and seldom needed

    return pd.DataFrame(content, columns=None if columns is None else pd.Index(columns))


def show(value: Any) -> str:
    return value if isinstance(value, str) else f"{np.asarray(value).item():.7g}"


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={show(value)}" for name, value in values.items())


def listing(title: str, items: Sequence[Any], most: int = 30) -> str:
    """A title over one indented line for each item."""
    lines = [str(item) for item in items[:most]]
    if len(items) > most:
        lines.append(f"and {len(items) - most} more")
    return "\n  ".join([title, *lines])


def limit_columns(limitation: dict[str, Any]) -> dict[str, Any]:
    """Named apart from the states, after which a switch is often called."""
    return {f"{name} limit": label for name, label in limitation.items()}
