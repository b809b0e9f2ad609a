"""What a user writes a model with.

That is the base class `Model`, the delays `Discrete`, `Gamma` and `Maturation`, the forcings
`Driver` and `Pulse`, Liebig's `minimum` and Holling's responses. The package also reads and
replaces a model's parameters by name. The analyses never import it: they see a model through
`_system`.
"""

from ._declarations import Cohort as Cohort
from ._declarations import Conserved as Conserved
from ._delays import (
    Delay,
    QuantityFunction,
    VaryingValue,
    as_float,
    as_pytree,
    decayed_fraction,
)
from ._delays import Discrete as Discrete
from ._delays import Gamma as Gamma
from ._delays import Maturation as Maturation
from ._derivation import get_derivation
from ._derived import (
    other_arguments,
    recomputed_fields,
    refresh_derived_fields,
    restore_derivation,
    with_derivation_of,
)
from ._domains import check_value, domain_bounds, is_in_domain
from ._entries import Entries, containing_field
from ._fields import StaticFunction, declared_fields, with_static_functions
from ._forcing import Driver as Driver
from ._forcing import DriverLookup, with_time_axis
from ._minimum import MinimumCall
from ._minimum import minimum as minimum
from ._model import HistoryLike, Past
from ._model import Model as Model
from ._parameters import (
    scalar_parameters,
    with_value_vector,
    with_values,
)
from ._pulses import Pulse as Pulse
from ._responses import holling1 as holling1
from ._responses import holling2 as holling2
from ._responses import holling3 as holling3
from ._states import StateVector
from ._states import Vector as Vector
from ._time_axis import SECONDS_PER_UNIT, TimeAxis, TimeConversion, seconds_since_epoch
