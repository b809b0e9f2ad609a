"""Solvers that know no equations: Newton, bracketing, carrying, and pseudo-arclength."""

from ._arclength import (
    ImplicitCurve,
    Node,
    Vector,
    Walk,
    between,
    follow,
    locate,
    passes_through,
    spans,
)
from ._balancing import balancing
from ._bracketing import repeat_while, root_between, secant_fraction, with_slope
from ._carrying import Landing, Passage, Strides, blend, carry
from ._cubic import Cubic, hermite
from ._determinants import determinant, determinants, log_determinant, null_vectors
from ._matrices import (
    for_each,
    is_large,
    perron_root,
    small_product,
    solve_scaled,
    solve_small,
)
from ._newton import implicit, newton, split_jacobian
from ._quadrature import adapted_rule
