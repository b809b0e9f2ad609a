"""The assembly of the sparse Jacobian of the collocation equations, on the host.

Autodiff gives each node's derivatives in its own inputs (`_node_derivatives`). The chain rule
through the mesh is written by hand here: the slopes come from the differentiation matrix, and the
delayed states from their stencils. So the cost grows like the size of the mesh, and a mesh of a
new size compiles nothing. Compiled code gets the same Jacobian by autodiff, as a dense matrix.

The alternative is autodiff with a colouring of the columns. On 144 nodes that took 1.4 to 1.6 times
as long with its colouring, and 0.4 to 0.7 s to compile for each size of mesh. A branch meets three
to six sizes, and otherwise takes 0.2 to 1.2 s.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from . import _mesh as mesh
from ._cycle import Cycle, is_zero
from ._equations import NodeInputs, delay_stencil
from ._linearisation import LinearisedCollocation, SparseTriplets, scatter
from ._node_derivatives import NodeDerivatives
from ._variable_delay_jacobian import CycleVariableDelays, MeshSensitivity, variable_delay_terms


class JacobianIngredients(NamedTuple):
    """All that has been evaluated of the model on a cycle.

    Attributes:
        inputs: what the equations at the nodes read.
        derivatives: the derivatives of the defects, and as a last equation of the total's error.
        lags: the constant lags.
        lag_slopes: their derivatives in the parameters.
        variable_delays: None if there are none.
        sensitivity: None if there are neither variable delays nor jumps.
    """

    inputs: NodeInputs
    derivatives: NodeDerivatives
    lags: Float[np.ndarray, " lags"]
    lag_slopes: Float[np.ndarray, "lags parameters"]
    variable_delays: CycleVariableDelays | None
    sensitivity: MeshSensitivity | None


def _node_triplets(
    defects: NodeDerivatives,
    by_delayed_states: Float[np.ndarray, "nodes variables delays states"],
    stencil: mesh.MeshStencil,
    durations: Float[np.ndarray, "nodes 1"],
) -> list[SparseTriplets]:
    """The defects' derivatives in the values at the nodes, with the delayed arguments held."""
    nodes, variables = defects.value.shape
    node = np.arange(nodes)
    one = np.ones((nodes, 1))
    own_interval = mesh.node_numbers(node // mesh.DEGREE)
    slope_weights = mesh.DIFFERENTIATION_MATRIX[node % mesh.DEGREE] / durations
    triplets = [
        scatter(defects.by_values, node[:, None], one),
        scatter(defects.mass[..., None] * np.eye(variables), own_interval, slope_weights),
        scatter(defects.by_left_states, own_interval[:, :1], one),
    ]
    weights = stencil.weights()
    for k in range(by_delayed_states.shape[2]):
        triplets.append(scatter(by_delayed_states[:, :, k], stencil.numbers[:, k], weights[:, k]))
    return triplets


def _border_and_total_row(
    cycle: Cycle,
    ingredients: JacobianIngredients,
    defects: NodeDerivatives,
    total: NodeDerivatives,
    by_delayed_time: Float[np.ndarray, "nodes variables lags"],
    takes_time: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the defects in the log period, the unfolding and the parameters; and all
    the derivatives of the total's error. Both leave out the variable delays."""
    lags = ingredients.lags
    # What the defects gain as the logarithm of the duration of the node's interval falls.
    by_contraction = defects.mass * ingredients.inputs.slopes * takes_time
    by_log_period = by_delayed_time @ lags - by_contraction
    by_parameters = defects.by_parameters - by_delayed_time @ ingredients.lag_slopes
    total_by_parameters = total.by_parameters.sum(0)

    sensitivity = ingredients.sensitivity
    if sensitivity is not None and cycle.may_jump:
        forcing_motion = cycle.forcing_periods * (sensitivity.nodes + sensitivity.shift)
        against_mesh = sensitivity.nodes[:, None] - sensitivity.delayed[:, : lags.size]
        by_parameters += defects.by_forcing_phase[..., None] * forcing_motion[:, None]
        by_parameters += cycle.period * by_delayed_time @ against_mesh
        by_parameters -= by_contraction[..., None] * sensitivity.stretch[:, None]
        total_by_parameters += (
            total.value @ sensitivity.stretch + total.by_forcing_phase @ forcing_motion
        )

    border = np.dstack([by_log_period, defects.by_unfolding, by_parameters])
    total_row = np.hstack(
        [total.by_values.ravel(), 0.0, total.by_unfolding.sum(), total_by_parameters]
    )
    return border, total_row


def _inhibitions(
    by_values: Float[np.ndarray, "nodes variables variables"],
    by_delayed_states: Float[np.ndarray, "nodes variables delays states"],
) -> Bool[np.ndarray, "variables variables"]:
    """`LinearisedCollocation.inhibits`, from the derivatives of the defects."""
    _, variables, _, states = by_delayed_states.shape
    others = ~np.eye(variables, dtype=bool)
    now = (by_values.max(0) > 0) & others
    earlier = by_delayed_states.max(0) > 0
    is_fed = ((by_values.min(0) < 0) & others & ~now).any(1)
    is_fed |= ((by_delayed_states.min(0) < 0) & ~earlier).any((1, 2))

    now[:, states:] &= ~is_fed[:, None]  # The pools are delays too.
    now[:, :states] |= earlier.any(1) & ~is_fed[:, None]
    return now


def assemble_jacobian(
    cycle: Cycle, ingredients: JacobianIngredients, accumulators: int
) -> LinearisedCollocation:
    """Linearise about a cycle with its pools, whose last variables are `accumulators`."""
    nodes, variables = cycle.values.shape
    states = cycle.state_count
    derivatives = ingredients.derivatives
    delays = ingredients.variable_delays
    stencil = delay_stencil(cycle, ingredients.lags, None if delays is None else delays.arguments)

    # Each defect is scaled to the relative change of its variable over one interval.
    durations = cycle.period * mesh.widths(cycle.mesh_points).repeat(mesh.DEGREE)[:, None]
    scale = cycle.local_scale
    is_pool = np.arange(variables) >= states
    row_scale = 1 / ((derivatives.mass[:, :-1] / durations + is_pool) * scale)
    defects = derivatives.map(lambda block: block[:, :-1] * row_scale[..., None])
    quadrature = mesh.quadrature_weights(cycle.mesh_points)[:, None]
    total = derivatives.map(lambda block: quadrature * block[:, -1])

    by_delayed_states = defects.by_delayed_states.reshape(
        nodes, variables, stencil.width.shape[1], states
    )
    triplets = _node_triplets(defects, by_delayed_states, stencil, durations)

    delayed_slopes = stencil.apply(cycle.states, 1)[:, None]
    by_delayed_time = (by_delayed_states * delayed_slopes).sum(-1) / cycle.period
    by_delayed_time = by_delayed_time[..., : ingredients.lags.size]
    # A state's ramp across a thin interval does not depend on its duration.
    takes_time = ~(cycle.in_thin_interval[:, None] & ~is_pool)
    border, total_row = _border_and_total_row(
        cycle, ingredients, defects, total, by_delayed_time, takes_time
    )

    if delays is not None and ingredients.sensitivity is not None:
        fields = zip(defects, total, strict=True)
        both = NodeDerivatives(*(np.concatenate([x, last[:, None]], 1) for x, last in fields))
        added = variable_delay_terms(cycle, delays, ingredients.sensitivity, both)
        triplets.append(added.triplets)
        border = border + added.border
        total_row = total_row + added.total_row

    if cycle.clock is not None:  # These derivatives are whole, and hold the period's share too.
        border = np.dstack([0 * defects.value, defects.by_unfolding, defects.by_parameters])
        by_border = np.hstack([0.0, total.by_unfolding.sum(), total.by_parameters.sum(0)])
        total_row = np.append(total_row[: nodes * variables], by_border)

    # Time runs backwards in part of a propagated jump's interval, which reverses the signs.
    ordinary = slice(None) if delays is None else delays.arguments.time_factor == 1
    inhibits = _inhibitions(defects.by_values[ordinary], by_delayed_states[ordinary])

    rows, columns, entries = map(np.concatenate, zip(*triplets, strict=True))
    return LinearisedCollocation(
        defect=defects.value.ravel(),
        rows=rows,
        columns=columns,
        entries=entries,
        border=border.reshape(nodes * variables, -1),
        total_error=total.value.sum(),
        total_row=total_row,
        scale=scale,
        by_decay=cycle.times_pace(row_scale * takes_time),
        is_zero=is_zero(cycle, with_pools=True),
        inhibits=inhibits,
        is_accumulator=np.arange(variables) >= variables - accumulators,
    )
