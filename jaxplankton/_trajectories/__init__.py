"""The verbs that follow one run: `simulate`, `lyapunov` and `poincare`."""

from ._lyapunov import Lyapunov as Lyapunov
from ._lyapunov import lyapunov as lyapunov
from ._poincare import Section as Section
from ._poincare import poincare as poincare
from ._simulate import simulate as simulate
from ._solution import Solution as Solution
