"""What every package shares: errors, statuses, results, files and progress."""

from .._precision import prefer_64_bits
from ._arrays import (
    AnyArray,
    Flag,
    Number,
    NumbersLike,
    Scalar,
    Tree,
    all_finite,
    all_of,
    is_traced,
    map_floats,
    namespace,
    power_of_two,
    quotient,
    scaled,
    select,
    with_value,
)
from ._errors import (
    InputError,
    as_floats,
    check_count,
    check_memory,
    check_positive,
    has_64_bits,
    require,
    require_64_bits,
    unknown_name,
    warn,
)
from ._errors import JaxplanktonError as JaxplanktonError
from ._errors import JaxplanktonWarning as JaxplanktonWarning
from ._failure import (
    cut_gradient_unless,
    failed_unless,
    nan_tangent,
    nan_unless,
    no_derivative_if,
    without_derivative,
    without_derivative_in,
    without_derivatives_that_move,
)
from ._files import (
    FilePath,
    atomic_path,
    check_writable,
    strict_json,
    with_plain_slashes,
    write_netcdf,
)
from ._names import abridged, entries_of, entry_names, parse_entry, unit_of
from ._progress import progress_bar, share_bar
from ._results import Result, Rows, assignments, by_name, index_of, listing, place_of, show_value
from ._stamps import Stamp, attributes_named, is_users_own, stamp_of
from ._status import Status as Status
from ._status import first_failure, raise_on_failure

prefer_64_bits()
