"""Running a long program in time slices, between which the host can stop it or show its progress.

A call into XLA cannot be interrupted. So the program's jaxpr is cut at its outermost *time loops*:
the `while` loops that hold another loop, as the loop over chunks of steps does. Each is compiled to
take at most a given number of passes, and the host calls it until it has ended, adjusting that
number so that a call lasts about a fifth of a second. The code between the time loops is compiled
as it is, and a forward `scan` around one becomes a loop of the host.

That takes more calls and copies, so short programs are better left whole.

The alternative is a host loop over `run`, written into each verb. For 1.5e7 steps of `simulate` it
ran no faster (1.5 s both ways), and saved 0.2 s of the first call. But each verb would have to be
split by hand, and a GPU's kernel needs the sweep whole.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from ..._core import Flag, Scalar, Tree
from .._cpu import fuse_loops
from .._jaxpr import (
    EquationRule,
    bind,
    call_label,
    called_jaxpr,
    compatibility_check,
    eliminate_dead_code,
    evaluate_equations,
    group_equations,
    initial_environment,
    interpret,
    is_time_loop,
    mark_calls,
    read_atoms,
    split_scan_inputs,
    split_while_inputs,
    unique_variables,
)
from .._platform import on_accelerator
from .._runtime import (
    COMPILATION_LOCK,
    compile_executable,
    current_jax_settings,
    stop_if_cancelled,
    wait_until_ready,
)

# Called with the fraction of a time loop that is done.
ProgressCallback = Callable[[float], None]
# Runs a part of the program from the host: (input values, callback) -> output values.
_HostRunner = Callable[[Sequence[Any], ProgressCallback], list[Any]]
# The items of a dictionary of compiler options, which can be hashed.
_CompilerOptionItems = tuple[tuple[str, Any], ...]

_SLICE_SECONDS = 0.2
# A slice lasts at least so many times as long as the quickest call, since each call copies the
# stored past, which may be large.
_MIN_SLICE_IN_OVERHEADS = 5
_MAX_SLICE_GROWTH = 16  # from one call to the next
_MAX_PASSES_PER_SLICE = 2**30
_PROGRESS_LABEL = "share done"

# A rough cost of a step on a CPU.
_SECONDS_PER_STEP = 3e-7
_SECONDS_PER_NUMBER = 1e-8


def is_long_run(steps: float, numbers: float) -> bool:
    """Whether so many steps, each advancing so many numbers, may well take over a second."""
    return steps * (_SECONDS_PER_STEP + _SECONDS_PER_NUMBER * numbers) > 1


def _always_false(fraction: Scalar) -> Flag:
    return fraction < -1


def report_progress(fraction: Scalar) -> Flag:
    """Show `run_interruptibly` the fraction of a loop that is done, from within its condition.

    It returns False, which the condition must use so that the call is not removed as dead code.
    """
    return mark_calls(_always_false, _PROGRESS_LABEL)(fraction)


def _contains_time_loop(eqn: core.JaxprEqn) -> bool:
    """Whether it is a time loop, or a call or a forward `scan` that leads to one."""
    if is_time_loop(eqn):
        return True
    is_forward_scan = eqn.primitive.name == "scan" and not eqn.params["reverse"]
    inner = eqn.params["jaxpr"] if is_forward_scan else called_jaxpr(eqn)
    return inner is not None and any(map(_contains_time_loop, inner.eqns))


def _compile_lazily(
    fn: Callable[..., Any], avals: Sequence[Any], options: _CompilerOptionItems
) -> Callable[[Sequence[Any]], Any]:
    """A function of a list of arguments like the `avals`, which compiles `fn` at its first call."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]

    @cache
    def compile_once() -> Callable[..., Any]:
        return compile_executable(jax.jit(fuse_loops(fn)).lower(*shapes), dict(options))

    def call(args: Sequence[Any]) -> Any:
        stop_if_cancelled()
        with COMPILATION_LOCK:
            executable = compile_once()
        arrays = (
            arg if isinstance(arg, Array) else np.asarray(arg, shape.dtype)
            for arg, shape in zip(args, shapes, strict=True)
        )
        return executable(*arrays)

    return call


def _single_call_runner(
    eqns: list[core.JaxprEqn],
    inputs: list[core.Var],
    outputs: list[core.Var],
    options: _CompilerOptionItems,
) -> _HostRunner:
    """Run equations that hold no time loop, in one compiled call."""

    def whole(*args: Array) -> list[Array]:
        return evaluate_equations(eqns, dict(zip(inputs, args, strict=True)), outputs)

    call = _compile_lazily(whole, [var.aval for var in inputs], options)
    return lambda args, _: call(args)


class _SliceResult(NamedTuple):
    """Where a time loop stands after a slice. `fraction_done` is NaN if the loop reports none."""

    carry: list[Array]
    is_unfinished: Flag
    fraction_done: Scalar


def _run_slice(loop: core.JaxprEqn, max_passes: Array, args: Sequence[Array]) -> _SliceResult:
    """Take up to `max_passes` of a `while` with these inputs."""
    inputs = split_while_inputs(loop.params, args)
    fractions = [jnp.array(jnp.nan)]

    def record_progress(eqn: core.JaxprEqn, eqn_inputs: list[Array]) -> list[Array]:
        if call_label(eqn) == _PROGRESS_LABEL:
            fractions.extend(eqn_inputs)
        return bind(eqn, eqn_inputs)

    def loop_condition(carry: list[Array], rule: EquationRule = bind) -> Flag:
        return interpret(loop.params["cond_jaxpr"], [*inputs.cond_constants, *carry], rule)[0]

    def slice_condition(state: tuple[Array, list[Array]]) -> Flag:
        passes_left, carry = state
        return (passes_left > 0) & loop_condition(carry)

    def one_pass(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        passes_left, carry = state
        body_args = [*inputs.body_constants, *carry]
        return passes_left - 1, interpret(loop.params["body_jaxpr"], body_args, bind)

    _, carry = lax.while_loop(slice_condition, one_pass, (max_passes, list(inputs.carry)))
    is_unfinished = loop_condition(carry, record_progress)
    return _SliceResult(carry, is_unfinished, fractions[-1])


def _time_loop_runner(loop: core.JaxprEqn, options: _CompilerOptionItems) -> _HostRunner:
    """Run a time loop in slices. The size of a slice is remembered from one run to the next."""

    def time_slice(max_passes: Array, *args: Array) -> _SliceResult:
        return _run_slice(loop, max_passes, args)

    avals = [jax.typeof(np.int32(0)), *(atom.aval for atom in loop.invars)]
    call = _compile_lazily(time_slice, avals, options)
    passes = 1.0
    quickest_seconds = math.inf

    def run(args: Sequence[Any], report: ProgressCallback) -> list[Any]:
        nonlocal passes, quickest_seconds
        cond_constants, body_constants, carry = split_while_inputs(loop.params, args)
        while True:
            start = time.monotonic()
            result = call([int(passes), *cond_constants, *body_constants, *carry])
            carry = result.carry
            if not result.is_unfinished:
                return carry

            seconds = max(time.monotonic() - start, 1e-6)
            quickest_seconds = min(quickest_seconds, seconds)
            target_seconds = max(_SLICE_SECONDS, _MIN_SLICE_IN_OVERHEADS * quickest_seconds)
            growth = min(target_seconds / seconds, _MAX_SLICE_GROWTH)
            passes = min(max(passes * growth, 1), _MAX_PASSES_PER_SLICE)

            fraction_done = float(result.fraction_done)
            if not np.isnan(fraction_done):
                report(fraction_done)

    return run


def _scan_runner(loop: core.JaxprEqn, options: _CompilerOptionItems) -> _HostRunner:
    """Run a `scan` whose body holds a time loop, as a loop of the host."""
    run_body = _jaxpr_runner(loop.params["jaxpr"], options)

    def run(args: Sequence[Any], report: ProgressCallback) -> list[Any]:
        constants, carry, xs = split_scan_inputs(loop.params, args)
        num_carry = len(carry)
        ys_by_pass = []
        for i in range(loop.params["length"]):
            outputs = run_body([*constants, *carry, *(np.asarray(x)[i] for x in xs)], report)
            carry = outputs[:num_carry]
            ys_by_pass.append(outputs[num_carry:])
        return [*carry, *map(np.stack, zip(*ys_by_pass, strict=True))]

    return run


def _equation_runner(eqn: core.JaxprEqn, options: _CompilerOptionItems) -> _HostRunner:
    """Run an equation that is a time loop, or holds one."""
    if (called := called_jaxpr(eqn)) is not None:
        return _jaxpr_runner(called, options)
    if eqn.primitive.name == "while":
        return _time_loop_runner(eqn, options)
    return _scan_runner(eqn, options)


class _HostStage(NamedTuple):
    """A part of a jaxpr that the host runs, with the atoms that it reads and defines."""

    inputs: Sequence[Any]
    run: _HostRunner
    outputs: Sequence[Any]


def _jaxpr_runner(closed: core.ClosedJaxpr, options: _CompilerOptionItems) -> _HostRunner:
    """Cut a jaxpr into stages at its time loops, and run those one after another."""
    stages = []
    for has_time_loops, eqns, live_outputs in group_equations(closed.jaxpr, _contains_time_loop):
        if has_time_loops:
            for eqn in eqns:
                stages.append(_HostStage(eqn.invars, _equation_runner(eqn, options), eqn.outvars))
        else:
            defined = {var for eqn in eqns for var in eqn.outvars}
            read = unique_variables(atom for eqn in eqns for atom in eqn.invars)
            inputs = [var for var in read if var not in defined]
            runner = _single_call_runner(eqns, inputs, live_outputs, options)
            stages.append(_HostStage(inputs, runner, live_outputs))

    def run(args: Sequence[Any], report: ProgressCallback) -> list[Any]:
        environment = initial_environment(closed, args)
        for stage in stages:
            results = stage.run(read_atoms(environment, stage.inputs), report)
            environment.update(zip(stage.outputs, results, strict=True))
        return read_atoms(environment, closed.jaxpr.outvars)

    return run


@lru_cache(maxsize=32)
def _build_runner(
    fn: Callable[..., Any],
    structure: Any,
    leaves: tuple[Any, ...],
    options: _CompilerOptionItems,
    *settings: Any,
) -> tuple[_HostRunner, Any]:
    """Trace `fn`, and return a runner of its array arguments, with the shapes of its results.

    `leaves` are those of the arguments, with each array replaced by its shape. `settings` only
    extend the key of the cache.
    """
    shapes, static = eqx.partition(list(leaves), lambda x: isinstance(x, jax.ShapeDtypeStruct))

    def fn_of_arrays(arrays: list[Any]) -> PyTree:
        return fn(*jax.tree.unflatten(structure, eqx.combine(arrays, static)))

    closed, result_shapes = jax.make_jaxpr(fn_of_arrays, return_shape=True)(shapes)
    return _jaxpr_runner(eliminate_dead_code(closed), options), result_shapes


def _run_in_slices(
    fn: Callable[..., Tree],
    args: tuple[PyTree, ...],
    options: dict[str, Any],
    report: ProgressCallback,
) -> Tree:
    leaves, structure = jax.tree.flatten(args)
    arrays = [jnp.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]
    shapes = (jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
    abstract_leaves = tuple(next(shapes) if eqx.is_array(leaf) else leaf for leaf in leaves)

    with COMPILATION_LOCK:
        settings = (on_accelerator(), *current_jax_settings().values())
        run, result_shapes = _build_runner(
            fn, structure, abstract_leaves, tuple(options.items()), *settings
        )
    results = jax.tree.unflatten(jax.tree.structure(result_shapes), run(arrays, report))
    return jax.tree.map(lambda x, shape: np.array(x, shape.dtype), results, result_shapes)


@compatibility_check("a long run cannot be stopped, and shows no progress")
def _can_find_time_loops() -> bool:
    def loops(x: Array) -> Array:
        return lax.while_loop(lambda x: x < 5, lambda x: lax.fori_loop(0, 2, lax.add, x), x)

    return any(map(_contains_time_loop, jax.make_jaxpr(jax.jit(loops))(0).eqns))


def run_interruptibly(
    fn: Callable[..., Tree],
    *args: PyTree,
    options: dict[str, Any],
    report: ProgressCallback | None = None,
) -> Tree:
    """Compute `fn(*args)` so that Ctrl-C can stop it, and return the results as NumPy arrays.

    Args:
        fn: The function. It must be hashable, since it is the key to its compiled programs.
        *args: Its arguments, which must be concrete. Their leaves other than arrays are static.
        options: The compiler's options, for a CPU.
        report: Called between slices with the fraction that the loop gave to `report_progress`.
    """
    if _can_find_time_loops() and not jax.config.values["jax_disable_jit"]:
        return _run_in_slices(fn, args, options, report or (lambda _: None))
    return jax.tree.map(np.array, wait_until_ready(eqx.filter_jit(fuse_loops(fn))(*args)))
