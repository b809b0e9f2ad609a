"""A fitted history in the form that `simulate` takes."""

from typing import Any

import jax
import numpy as np
import scipy.optimize

from .._core._equations import steady_total
from .._core._model import Model
from ._experiment import Experiment
from ._shooting import given_entry

_steady_total = jax.jit(steady_total)


def fitted_history(experiment: Experiment, model: Model, start: np.ndarray) -> dict[str, Any]:
    """A state that makes up a conserved total has its value too, if the history is constant."""
    history: dict[str, Any] = dict(zip(experiment.states, start.tolist(), strict=True))
    for i in np.flatnonzero(np.isinf(start)):
        entry = jax.tree_util.Partial(given_entry, experiment.given, model, int(i))
        history[experiment.states[i]] = entry
    if (law := model.conserved()) is None:
        return history
    if experiment.given is not None:
        return {state: entry for state, entry in history.items() if state != law.balance}

    def excess(balance: float) -> float:
        y = np.array(list({**history, law.balance: balance}.values()))
        return float(_steady_total(model, y)) - float(law.total)  # pyright: ignore

    total = float(law.total)  # pyright: ignore[reportArgumentType]
    balance = scipy.optimize.newton(excess, total / 2, x1=total / 3, tol=1e-13 * total)
    return {**history, law.balance: float(balance)}
