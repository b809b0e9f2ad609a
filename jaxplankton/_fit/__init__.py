"""Estimation of a model's parameters from time series, by maximum likelihood.

`_fit.fit` passes through these stages, which is also a good order in which to read the files.

1. **The problem.** `_setup` pairs each series with its model as an `Experiment`, which
   `_alignment` puts on one time axis. `_unknowns` and `_bounds` give the estimated values their
   coordinates, bounds and priors.
2. **The likelihood**, an `Objective` of one of two kinds. `_trajectory_objective` has observation
   error alone, and runs the model by single or multiple shooting (`_multiple_shooting`).
   `_filter_objective` has process noise too, and runs an extended Kalman filter
   (`_filter_experiment`). Both use the distributions of `_observation_error`.
3. **The search.** `_starts` draws starting points, `_multistart` reduces them to a few finalists by
   optax and `_levenberg_marquardt`, and `_optimum` refines those until the step size has no effect.
4. **Inference.** `_uncertainty` gives Wald intervals and the delta method, and
   `_profile_likelihood` and `_bootstrap` give the other two kinds of interval.
5. **The result.** `_result` and `_noisy_result` are what the user holds, `_report` writes their
   warnings, and `_store` saves them.

The search runs on the host in NumPy. It moves a batch of candidates, called members, at once, and
compiles little but the runs of the model.
"""

from ._fit import fit as fit
from ._fit import load_fit as load_fit
from ._result import Fit as Fit
