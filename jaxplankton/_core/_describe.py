"""A model as plain data, for stored files."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np


def describe(value: Any) -> Any:
    """JSON-ready data for a model and all it holds. A function is known by its name alone."""
    if isinstance(value, eqx.Module):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, "module": type(value).__module__, "fields": fields}
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, str):
        return str(value)
    if value is None or eqx.is_array_like(value):
        return np.asarray(value).tolist()
    return {"function": getattr(value, "__qualname__", type(value).__name__)}
