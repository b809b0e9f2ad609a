"""The observers, which gather results as the steps go by.

| Observer | Gathers | For |
|---|---|---|
| `Samples` | the variables at given times | `simulate`, `fit` |
| `Statistics` | extremes, integrals and roughness | `sweep`, the choice of a step |
| `RecentCrossings` | the last passes through a section | regimes, `orbit_diagram` |
| `FirstCrossings` | every pass through a section | `poincare` |
| `JumpDetector` | whether the rates are too steep for the steps | derivatives, `lyapunov` |
| `UnderflowMonitor` | which states fell below the floor | warnings, a second try |

To add one, subclass `AbstractObserver` in a new file here, with `init` and `update`, and pass it to
`run` or to a stepper's `run_from`. Its fields hold any settings, such as a threshold. Work that is
too costly for each step goes in `after_chunk`. `tests/run/test_loop.py` has one of a few lines.

For `sweep` to report it, follow the path of the mean through `_sweep`: its name and its check in
`_settings.py`, the list of observers in `_tile.py`, its value in `_member_result.py`, and its units
in `_dataset.py`.
"""

from ._crossings import CrossingBuffer, Crossings, FirstCrossings, RecentCrossings
from ._jump_detector import JumpDetector, JumpRecord
from ._samples import Samples, SortedSamples
from ._statistics import Statistic, Statistics, Totals
from ._surfaces import AbstractSurface, LevelSet, Plane, StroboscopicSection
from ._underflow_monitor import UnderflowMonitor
