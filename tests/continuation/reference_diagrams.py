"""The diagrams that the cases of values.json are read from."""

from functools import cache

import pytest

import jaxplankton as jpk
from tests.continuation.models import of_kind
from tests.reference import CASES, model_of

RANGES = {
    "K": (0, 2),
    "tau": (0, 130),
    "e": (0, 1),
    "q": (0.005, 0.2),
    "m": (0, 50),
    "tau1": (0, 60),
    "tau2": (0, 20),
    "N_T": (0, 1e4),
    "D": (0.005, 0.1),
}
covered = set()


def covering(*quantities):
    """Parametrize over these quantities. Each further model costs a compilation, so is slow."""
    covered.update(quantities)
    chosen = [case for case in CASES if case["quantity"] in quantities]
    marks = [() if case["model"].startswith("lke") else pytest.mark.slow for case in chosen]
    pairs = zip(chosen, marks, strict=True)
    return pytest.mark.parametrize("case", [pytest.param(c, id=c["id"], marks=m) for c, m in pairs])


@cache
def _diagram(model_key, parameters, name, bounds):
    model = model_of({"model": model_key, "parameters": dict(parameters)})
    return jpk.bifurcations(model, name, bounds)


def diagram_of(case, name=None, bounds=None, **changes):
    name = name or case["setup"]["vary"]
    spatial = case["model"] == "scheffer_diffusive" and name == "tau"
    bounds = bounds or ((0, 45) if spatial else RANGES[name])
    values = {k: v for k, v in {**case["parameters"], **changes}.items() if k != name}
    return _diagram(case["model"], tuple(sorted(values.items())), name, bounds)


def nearest(result, kind, value):
    return min(of_kind(result, kind), key=lambda point: abs(point.value - value))


def kind_of(case):
    return case["quantity"].split("_")[0]
