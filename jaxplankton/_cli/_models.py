"""`jaxplankton models`."""

import inspect
from argparse import Namespace
from typing import Any

import pandas as pd

from .._core import abridged, require
from .._system import Model, System
from ._loading import BUILT_IN, load_model
from ._output import Output, Report, model_data
from ._tables import cell, table

FORMATS = (".csv",)


def _description(model: Model) -> str:
    return inspect.cleandoc(type(model).__doc__ or "")


def _kind_of(value: object) -> str:
    shape = getattr(value, "shape", None)
    return "(structured)" if shape is None else f"(array of shape {shape})"


def _facts(model: Model) -> dict[str, Any]:
    return {
        **model_data(model),
        "states": list(System(model).states),
        "delays": [type(delay).__name__ for delay in model.delays()],
        "units": dict(model.units),
        "presets": list(model.presets),
        "description": _description(model),
    }


def _catalogue() -> Report:
    every = [_facts(cls()) for cls in BUILT_IN.values()]
    rows = [
        {
            "model": facts["model"],
            "states": " ".join(facts["states"]),
            "delays": len(facts["delays"]),
            "summary": facts["description"].partition("\n")[0],
        }
        for facts in every
    ]
    text = f"{table(rows)}\n\n'jaxplankton models NAME' shows the equations and the parameters."
    return Report(text, lambda: {"models": every}, lambda: pd.DataFrame(rows))


def run(arguments: Namespace, output: Output) -> Report:
    if arguments.model is None:
        require(not (arguments.set or arguments.preset), "--set and --preset need a model.")
        return _catalogue()
    model = load_model(arguments)
    facts = _facts(model)
    rows = [
        {
            "parameter": name,
            "value": value
            if isinstance(value, float | str | bool)
            else _kind_of(getattr(model, name)),
            "unit": model.units.get(name, ""),
            "domain": cell(model.domains.get(name, "")),
        }
        for name, value in facts["parameters"].items()
    ]
    lists = [
        f"{x.title()}: {abridged(facts[x]) or 'none'}" for x in ("states", "delays", "presets")
    ]
    parts = (facts["model"], facts["description"], "\n".join(lists), table(rows))
    return Report("\n\n".join(filter(None, parts)), lambda: facts, lambda: pd.DataFrame(rows))
