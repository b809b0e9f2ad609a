"""The recomputed values of the five papers, and the real series where they are present."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import jaxplankton as jpk

ROOT = Path(__file__).parents[1]
CASES = json.loads((ROOT / "tests" / "values.json").read_text())
DATA = Path(os.environ.get("JAXPLANKTON_DATA", ROOT.parent / "shared" / "data"))
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the real series are absent; JAXPLANKTON_DATA names their folder"
)
BASELINES = Path(os.environ.get("JAXPLANKTON_BASELINES", DATA.parent / "baselines"))
needs_baselines = pytest.mark.skipif(
    not BASELINES.is_dir(), reason="the baselines are absent; JAXPLANKTON_BASELINES names them"
)

MODELS = {
    "lke": jpk.models.LKE,
    "lke_delay": jpk.models.DelayedLKE,
    "nutrient_phytoplankton": jpk.models.NutrientPhytoplankton,
    "scheffer_diffusive": jpk.models.Scheffer,
    "closed_npz": jpk.models.ClosedNPZ,
}


def field_name(name):
    return "lam" if name == "lambda" else name


def model_of(case):
    return MODELS[case["model"]](**{field_name(k): v for k, v in case["parameters"].items()})


def case_named(name):
    return next(case for case in CASES if case["id"] == name)


def cases(*quantities):
    """Parametrize a test's `case` over every case of these quantities."""
    chosen = [case for case in CASES if case["quantity"] in quantities]
    assert chosen
    return pytest.mark.parametrize("case", chosen, ids=[case["id"] for case in chosen])


def assert_matches(computed, expected, case):
    np.testing.assert_allclose(computed, expected, equal_nan=False, **case["tolerance"])
