"""The fingerprint by which a saved fit recognises its equations and its history function.

A file holds no code, so the model's class comes from the program that loads it, and may have been
edited since. The file therefore holds the digests of the traced programs, and the values of the
equations at fixed points, called probes, which any version of JAX can compute again. No probe may
change within a format version. Probes can miss an edit, so unless the digests agree the model is
also run, and must give the predictions in the file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core import InputError, require, warn
from .._system import (
    SPREAD_PROBES,
    System,
    describe_programs,
    edited_programs,
    fingerprints_match,
    spread_fingerprint,
)
from ._experiment import EvaluationOptions, Experiment
from ._fit_record import FitRecord
from ._naming import is_weight

# The absolute tolerance of a comparison, as a share of the largest rate at an ordinary state.
ROUNDING = 1e-12


def first_measurements(experiment: Experiment) -> Float[np.ndarray, " states"]:
    """The data of each state at the start of the series, or 1 for an unmeasured state."""
    return np.nan_to_num(experiment.interpolated_data(experiment.series.ts[0]), nan=1.0)


def probe_sizes(experiment: Experiment) -> Float[np.ndarray, " states"]:
    """The nonzero size of each state, around which the probes are spread."""
    sizes = first_measurements(experiment)
    return np.where(sizes == 0, 1, sizes)


def equation_probes(experiment: Experiment) -> np.ndarray:
    """The equations at many times, at states whose past and present differ.

    Half of the probes shift the free parameters, which reveals a term that is switched off at the
    values that the fit began from.
    """
    system = experiment.system
    ts = experiment.series.ts
    shifts = np.where(np.arange(SPREAD_PROBES) % 4 < 2, 0, 0.1)
    names = [name for name in experiment.names if not is_weight(name)]
    values = {name: system.float_value(name) + shifts for name in names}
    return spread_fingerprint(system, (ts[0], ts[-1]), probe_sizes(experiment), values)


def history_probes(experiment: Experiment) -> np.ndarray:
    """The states that a history function supplies, at the start and shortly before it."""
    history = experiment.functions.history
    t0 = experiment.series.ts[0]
    pasts = []
    if history:
        pasts = [history.state_values(experiment.system, t, None) for t in (t0, t0 - 0.37)]
    supplied = np.flatnonzero(experiment.functions.states)
    return np.array([past[i] for past in pasts for i in supplied], float)


def _mean_delays(experiment: Experiment) -> np.ndarray:
    """The mean of each constant delay.

    `equation_probes` holds each kernel's Laplace transform at one point only. That is next to 1
    for any very short delay and next to 0 for any very long one.
    """
    return np.array([kernel.mean for kernel in experiment.system.constant_kernels], float)


def _describe_programs(experiment: Experiment) -> dict[str, str] | None:
    history = experiment.functions.history
    digests = {
        "equations": experiment.system.digest,
        "history": history and history.digest_with_values(),
    }
    return describe_programs({name: digest for name, digest in digests.items() if digest})


def describe_fingerprint(experiment: Experiment) -> dict[str, Any]:
    """The fingerprint, under the keys that it has in a file."""
    return {
        "program": _describe_programs(experiment),
        "probes": equation_probes(experiment),
        "mean_delays": _mean_delays(experiment),
        "history_probes": history_probes(experiment),
    }


def matches_fingerprint(stored: Mapping[str, Any], experiment: Experiment) -> bool:
    """Whether the experiment has the fingerprint that a file holds for it, up to rounding."""
    probes = np.array(stored["probes"], float)
    mean_delays = np.array(stored["mean_delays"], float)
    history = np.array(stored["history_probes"], float)

    # Each probe's numbers begin with the rates. The odd probes range over twelve decades, so only
    # the even ones, which lie near the data, say how large rounding errors are.
    rates = probes.reshape(SPREAD_PROBES, -1)[::2, : experiment.system.size]
    rounding = ROUNDING * np.max(np.abs(rates), where=np.isfinite(rates), initial=0)
    return (
        fingerprints_match(probes, equation_probes(experiment), 1e-6, rounding)
        and fingerprints_match(mean_delays, _mean_delays(experiment), 1e-8, 0)
        and fingerprints_match(history, history_probes(experiment), 1e-8, rounding)
    )


def check_predictions(content: Mapping[str, Any], record: FitRecord) -> None:
    """Run a loaded fit whose programs are not known to be unchanged, and compare it with its file.

    If it differs and the programs are known to have been edited, it is refused. Otherwise the cause
    may lie in the release that made it, so it opens with a warning.
    """
    objective = record.objective
    edited = [
        edited_programs(stored.get("program"), _describe_programs(experiment))
        for stored, experiment in zip(content["experiments"], objective.experiments, strict=True)
    ]
    if all(names == [] for names in edited):
        return

    optimum = record.optimum
    (predicted,), _ = objective.predict(optimum.u[None], EvaluationOptions(optimum.dt))
    residual_size = np.sqrt(np.mean((objective.data.observed - record.fitted) ** 2))
    if np.allclose(predicted, record.fitted, 1e-4, 0.1 * residual_size):
        return
    if any(edited):
        raise InputError(
            "The equations of the model, or the history, are not those that were fitted. Pass the "
            "original ones to load_fit, or fit again."
        )
    warn(
        "The model no longer gives the predictions in this file: its equations have changed, or "
        "the release that made the fit missed a pulse or a jump in them. Fit again."
    )


def require_unedited(experiment: Experiment) -> None:
    """Refuse to run a fit's model if something that it reads, such as a global, has changed."""
    fitted = experiment.system
    present = System(fitted.model).digest
    is_comparable = present and fitted.digest and present.is_portable and fitted.digest.is_portable
    require(
        not is_comparable or present == fitted.digest,
        f"The equations of {fitted.name} have changed since they were fitted, by a global or a "
        "helper that they read. Restore it, or fit again. A value that differs between fits "
        "belongs in a field.",
    )
