"""Reading of saved fits in format versions 1 to 4, which are no longer written.

Version 1 holds a fit without process noise, and version 2 one with it. Version 3 holds either kind,
with vectors, entries of arrays or measures. Version 4 lacks only the checksum and the time axes.
`migrate` gives them the keys of the current format.

A fingerprint cannot be migrated, since it can only be compared with the model. Versions 1 to 3 have
a short one under `fingerprint`. All but the earliest files also have `probes`, as later ones do.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core import warn
from .._system import FingerprintProbes, fingerprint, fingerprints_match
from ._alignment import axes_unlike
from ._experiment import Experiment
from ._fingerprint import ROUNDING, equation_probes, first_measurements, history_probes
from ._fit_record import FitRecord

OLD_VERSIONS = (1, 2, 3, 4)
_STEADY_PROBES = 3


def migrate(content: Mapping[str, Any]) -> dict[str, Any]:
    """The content of an old file, with the keys filled in that it could leave out."""
    version = content["format_version"]
    process = None if version == 1 else content.get("process")
    if version == 2 and not process:
        raise ValueError(f"it has format version {version}, but no filter")

    experiments = [
        {
            "measures": {},
            **stored,
            "model": _with_steps_held(stored["model"], stored["series"]["ts"][-1]),
            "series": {"labels": None, "header_unit": None, **stored["series"]},
            "is_unaligned": True,  # A measured history was fitted on its own time axis.
        }
        for stored in content["experiments"]
    ]
    return {**content, "process": process, "experiments": experiments}


def _with_steps_held(described: Any, end: float) -> Any:
    """Repeat the last sample of each stepwise driver at the `end`, if that lies well after it.

    The releases that wrote these files held that sample for ever.
    """
    if isinstance(described, list):
        return [_with_steps_held(item, end) for item in described]
    if not isinstance(described, dict):
        return described
    if described.keys() == {"ts", "values", "interpolation"}:
        ts = described["ts"]
        values = described["values"]
        if described["interpolation"] == "step" and end > ts[-1] + np.diff(ts).max(initial=0):
            return {**described, "ts": [*ts, end], "values": [*values, values[-1]]}
    return {key: _with_steps_held(item, end) for key, item in described.items()}


def _short_fingerprint(experiment: Experiment) -> np.ndarray:
    """The rates at three states whose past is constant, the mean delays, and a history function."""
    system = experiment.system
    ts = experiment.series.ts
    times = np.linspace(ts[0], ts[-1], _STEADY_PROBES)
    sizes = first_measurements(experiment)
    steps = np.arange(sizes.size) % 11 if system.arrangement.vector_sizes else np.arange(sizes.size)
    states = sizes * np.array([0.31, 1.13, 2.71])[:, None] ** (1 + steps / 7)

    outputs = fingerprint(
        system, FingerprintProbes(times, states, states, np.zeros(_STEADY_PROBES), {})
    )
    mean_delays = np.asarray(outputs.means)[0]
    return np.hstack([np.ravel(outputs.rates), mean_delays, history_probes(experiment)])


def matches_old_fingerprints(stored: Mapping[str, Any], experiment: Experiment) -> bool:
    """Whether the experiment has the short fingerprint of an old file, and any `probes` in it."""
    system = experiment.system
    short = np.array(stored["fingerprint"], float)
    # A variable delay may be vast at a probe, and then says nothing of the rates' rounding errors.
    typical = short[: _STEADY_PROBES * system.size] if system.variable_kernels else short
    rounding = ROUNDING * np.nanmax(np.abs(typical), initial=0)

    if not fingerprints_match(_short_fingerprint(experiment), short, 1e-8, rounding):
        return False
    if "probes" not in stored:
        return True
    probes = np.array(stored["probes"], float)
    return fingerprints_match(probes, equation_probes(experiment), 1e-6, rounding)


def check_old_time_axes(record: FitRecord) -> None:
    """Warn of a driver or a history that was fitted on another time axis than the samples.

    The drivers that the file itself holds have no dates, so those cannot be checked.
    """
    for experiment in record.objective.experiments:
        if axes := axes_unlike(experiment.series, experiment.system, experiment.functions.history):
            warn(
                f"This fit read a driver or a history whose times are {axes[0]}, and the release "
                "that made it did not line them up with the samples. Fit again."
            )
