"""The helpers that every other package shares.

They cover arrays and pytrees, errors and the checks of arguments, the statuses of compiled code,
NaN for failed members, the printing of results, names of entries, files and progress bars.
Importing this package also turns on JAX's 64-bit floats, unless the user has chosen otherwise.
"""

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
    array_namespace,
    divide_without_underflow,
    is_traced,
    map_floats,
    next_power_of_two,
    standard_promotion,
    straight_through,
    tree_scale,
    tree_where,
)
from ._checks import (
    as_floats,
    check_count,
    check_memory,
    check_positive,
    has_64_bits,
    require_64_bits,
)
from ._checksums import append_checksum, json_checksum, verified_contents
from ._errors import InputError, require, unknown_name_error, warn
from ._errors import JaxplanktonError as JaxplanktonError
from ._errors import JaxplanktonWarning as JaxplanktonWarning
from ._files import (
    FilePath,
    atomic_path,
    check_netcdf,
    check_writable,
    restore_slashes_in_names,
    strict_json,
    write_netcdf,
)
from ._names import entry_names, entry_positions, format_names, parse_entry, unit_of
from ._nan_propagation import (
    attach_nan_derivative,
    cut_gradient_unless,
    nan_derivative_if,
    nan_derivative_in_dependencies,
    nan_derivative_in_flagged,
    nan_tangent,
    nan_unless,
    nan_value_and_gradient_unless,
)
from ._progress import lazy_progress_bar, progress_bar
from ._results import (
    Result,
    TableContents,
    columns_by_name,
    format_assignments,
    format_listing,
    format_result_value,
    index_of,
    index_or_slice_of,
)
from ._status import Status as Status
from ._status import first_failure, raise_on_failure

prefer_64_bits()
