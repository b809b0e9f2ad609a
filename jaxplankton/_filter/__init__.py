"""A noisy system as a state-space model of finite size, and the Kalman filter on it."""

from ._kalman import Belief, Innovations, Trace, filtered
from ._paths import sampled_paths
from ._smoother import smoothed
from ._space import Form, StateSpace, form_of
from ._start import Vagueness, first_belief
from ._travel import Events, Pace
