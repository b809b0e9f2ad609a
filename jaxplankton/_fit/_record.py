"""All that a fit found: what its result is computed from, and what its file holds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._experiment import Mode
from ._forecast import forecast_error
from ._objective import Objective
from ._optimum import Optimum


class Record(NamedTuple):
    objective: Objective
    optimum: Optimum
    fitted: Float[np.ndarray, " samples"]  # on the scale of the errors
    curvature: Float[np.ndarray, "unknowns unknowns"]
    forecast_rmse: float | None


def record_at(objective: Objective, optimum: Optimum) -> Record:
    u, mode = optimum.u[None], Mode(optimum.dt)
    fitted, curvature = objective.predict(u, mode)[0][0], objective.score(u, mode).curvature[0]
    return Record(objective, optimum, fitted, curvature, forecast_error(objective, optimum))
