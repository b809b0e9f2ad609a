"""Identifying a function by its traced program and the constants in it.

A trace holds whatever the function read from its globals, its closure and its class. JAX's caches
know a function only as an object, so they do not notice when those values change. A
`ProgramDigest` does: it is a hash of every equation, type and constant of the jaxpr, with the
variables numbered in their order of definition. Passed to a jitted function, it is part of the key
to its compiled code.

Two digests are equal only if the programs are. A parameter of an equation that has no exact
description, such as a Python callback, is known by its own `==` within this process. One that has
not even that makes the digest unlike any other.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import hashlib
import itertools
import types
import uuid
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from ._interpreter import bind
from ._tracing import compatibility_check

# Serial numbers mean nothing in another process, such as a cluster's worker.
_PROCESS = uuid.uuid4().hex
_serial_numbers = itertools.count()
_PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, range, np.dtype, enum.Enum)
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ProgramDigest:
    """The identity of a traced program, as a static pytree.

    Attributes:
        hash: The SHA-256 hash of the program and its constants.
        is_portable: Whether another process, with the same libraries, would find the same hash.
        reads_tracer: Whether one of the constants is a tracer of an enclosing transform.
    """

    hash: str = ""
    is_portable: bool = True
    reads_tracer: bool = False

    @classmethod
    def unique(cls) -> ProgramDigest:
        """Make a digest that equals no other, for a program about which nothing is known."""
        return cls(uuid.uuid4().hex, is_portable=False)


@functools.lru_cache(maxsize=4096, typed=True)
def _serial_number(value: Hashable) -> int:
    """Number the distinct values. One that has dropped out of the cache gets a new number."""
    return next(_serial_numbers)


# The jaxpr of a `jit` is traced once, so its digest is kept, with and without derivative rules.
_digests_of_calls: dict[bool, weakref.WeakKeyDictionary[Any, ProgramDigest]] = {
    True: weakref.WeakKeyDictionary(),
    False: weakref.WeakKeyDictionary(),
}


class _Hasher:
    """Accumulates a description of values and jaxprs, from which a digest is made.

    Attributes:
        with_derivatives: Whether the rules of custom derivatives are traced and described too.
        open_rules: The digests of the functions within whose rules this description lies.
    """

    def __init__(self, with_derivatives: bool, open_rules: tuple[str, ...] = ()) -> None:
        self.with_derivatives = with_derivatives
        self.open_rules = open_rules
        self._tokens: list[object] = []
        self._is_portable = True
        self._reads_tracer = False
        self._open_objects: list[int] = []

    def digest(self) -> ProgramDigest:
        hashed = hashlib.sha256(repr(self._tokens).encode())
        return ProgramDigest(hashed.hexdigest(), self._is_portable, self._reads_tracer)

    def add(self, value: Any) -> None:
        """Describe a value of any kind."""
        if isinstance(value, _PLAIN_TYPES):
            self._tokens.append(value)
        elif isinstance(value, ProgramDigest):
            self._tokens.append(value.hash)
            self._is_portable &= value.is_portable
            self._reads_tracer |= value.reads_tracer
        elif isinstance(value, core.ClosedJaxpr):
            self._add_jaxpr(value.jaxpr)
            for constant in value.consts:
                self._add_array(constant)
        elif isinstance(value, core.Jaxpr):
            self._add_jaxpr(value)
        elif isinstance(value, jax.core.Tracer):
            self._add_by_equality(object())
        elif isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype != object:
            self._add_array(value)
        elif id(value) in self._open_objects:  # It holds itself.
            self._tokens.append(("cycle", self._open_objects.index(id(value))))
        else:
            self._open_objects.append(id(value))
            self._add_object(value)
            self._open_objects.pop()

    def _add_object(self, value: Any) -> None:
        if isinstance(value, tuple | list):
            self._tokens.append((type(value).__name__, len(value)))
            for item in value:
                self.add(item)
        elif isinstance(value, Mapping):
            self.add(list(value.items()))
        elif isinstance(value, types.FunctionType):
            # A callback is often a new lambda in each trace, but with the same code and closure.
            self._add_by_equality((value.__code__, id(value.__globals__)))
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            self.add((cells, value.__defaults__, value.__kwdefaults__))
        elif isinstance(value, functools.partial):
            self.add((value.func, value.args, value.keywords))
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            self._add_by_equality(type(value))
            self.add([getattr(value, field.name) for field in dataclasses.fields(value)])
        else:
            self._add_by_equality(value)

    def _add_by_equality(self, value: Any) -> None:
        try:
            number = _serial_number(value)
        except (TypeError, ValueError):  # It cannot be hashed or compared.
            number = next(_serial_numbers)
        self._tokens.append((_PROCESS, number))
        self._is_portable = False

    def _add_array(self, array: Any) -> None:
        if isinstance(array, jax.core.Tracer):
            self._reads_tracer = True
            self._add_by_equality(object())
            return
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array)
        contents = hashlib.sha256(array.tobytes()).digest()
        self._tokens.append((array.dtype.str, array.shape, contents))

    def _add_jaxpr(self, jaxpr: core.Jaxpr) -> None:
        numbers: dict[core.Var, int] = {}

        def define(variables: list[core.Var]) -> None:
            self._tokens.append([_describe_type(variable.aval) for variable in variables])
            for variable in variables:
                numbers[variable] = len(numbers)

        def use(atoms: list[Any]) -> None:
            self._tokens.append(len(atoms))
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self._tokens.append(_describe_type(atom.aval))
                    self._add_array(atom.val)
                else:
                    self._tokens.append(numbers[atom])

        define([*jaxpr.constvars, *jaxpr.invars])
        self._tokens.append(len(jaxpr.eqns))
        for eqn in jaxpr.eqns:
            self._tokens.append(eqn.primitive.name)
            use(eqn.invars)
            self._add_parameters(eqn)
            define(eqn.outvars)
        use(jaxpr.outvars)

    def _add_parameters(self, eqn: core.JaxprEqn) -> None:
        if eqn.primitive.name == "jit":
            # Its other parameters only say where and how it is compiled.
            self.add((eqn.params["name"], self._digest_of_call(eqn.params["jaxpr"])))
        elif eqn.primitive.name in _CUSTOM_DERIVATIVES:
            self._add_custom_derivative(eqn)
        elif eqn.params:
            self.add(sorted(eqn.params.items()))

    def _digest_of(self, value: Any, open_rules: tuple[str, ...]) -> ProgramDigest:
        hasher = _Hasher(self.with_derivatives, open_rules)
        hasher.add(value)
        return hasher.digest()

    def _digest_of_call(self, called: core.ClosedJaxpr) -> ProgramDigest:
        if self.open_rules:  # The description then depends on where the call lies.
            return self._digest_of(called, self.open_rules)
        known = _digests_of_calls[self.with_derivatives]
        if called not in known:
            known[called] = self._digest_of(called, ())
        return known[called]

    def _add_custom_derivative(self, eqn: core.JaxprEqn) -> None:
        """Describe a function, and the rule for its derivative, which may call it again."""
        function = self._digest_of(eqn.params["call_jaxpr"], self.open_rules)
        self.add(function)
        if self.with_derivatives and function.hash not in self.open_rules:
            self.add(self._digest_of(_trace_derivative(eqn), (*self.open_rules, function.hash)))


def _describe_type(aval: Any) -> object:
    if isinstance(aval, jax.core.ShapedArray):
        return aval.dtype, aval.shape, aval.weak_type
    return str(aval)


def _trace_derivative(eqn: core.JaxprEqn) -> core.ClosedJaxpr | str:
    """Trace the rule of a custom derivative, or name the error that any use of it would raise."""
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    first = eqn.params["num_consts"]
    varied = [i for i in range(first, len(avals)) if jnp.issubdtype(avals[i].dtype, jnp.inexact)]

    def derivative(*inputs: Any) -> Any:
        def call(*values: Any) -> list[Any]:
            new = dict(zip(varied, values, strict=True))
            outputs = bind(eqn, [new.get(i, value) for i, value in enumerate(inputs)])
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        point = [inputs[i] for i in varied]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, list(jax.lax.optimization_barrier(point)))
        outputs, pull_back = jax.vjp(call, *point)
        return pull_back(jax.lax.optimization_barrier(outputs))

    try:
        return jax.make_jaxpr(derivative)(*avals)
    except Exception as error:  # A function need not have a derivative.
        return type(error).__name__


def value_digest(value: Any) -> ProgramDigest:
    """Compute the digest of numbers, arrays, text and other digests, in any containers."""
    hasher = _Hasher(with_derivatives=False)
    hasher.add(value)
    return hasher.digest()


def _digest_of_trace(
    fn: Callable[..., PyTree], args: tuple[PyTree, ...], with_derivatives: bool
) -> ProgramDigest:
    # JAX would not trace a function that it has seen before, hence the lambda.
    with jax.disable_jit(False):
        traced, outputs = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
        hasher = _Hasher(with_derivatives)
        hasher.add((traced, str(jax.tree.structure(outputs))))
    return hasher.digest()


@compatibility_check("every call compiles its model again")
def _can_compare_programs() -> bool:
    def digest(constant: float, slope: float) -> ProgramDigest:
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda tangent, _, __: jax.lax.mul(tangent, np.float32(slope)))
        add = jax.jit(lambda x: jax.lax.add(x, np.full(2, constant, np.float32)))
        return _digest_of_trace(lambda x: identity(add(x)), (np.ones(2, np.float32),), True)

    first = digest(1, 1)
    return first == digest(1, 1) and first != digest(2, 1) and first != digest(1, 2)


def program_digest(
    fn: Callable[..., PyTree], *args: PyTree, with_derivatives: bool = True
) -> ProgramDigest:
    """Trace `fn(*args)` anew, and compute the digest of its program and of its result's structure.

    Only the shapes and types of `args` count. With `with_derivatives=False` the rules of custom
    derivatives are left out, which suits a function that will not be differentiated. Any error of
    the tracing is raised.
    """
    if not _can_compare_programs():
        return ProgramDigest.unique()
    return _digest_of_trace(fn, args, with_derivatives)
