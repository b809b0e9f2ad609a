"""The stepper for delay equations: RK4, with the past as Hermite cubics in a ring."""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend import Kind, any_member, any_member_lately, for_accelerator, steps_in_a_block
from .._core import Flag, Number, Scalar, Status, all_of, first_failure, select, with_value
from .._solve import Cubic
from .._system import Components, History, System
from ._breaks import extra_steps
from ._clock import Clock, Mesh, oldest_step, row_of, with_row
from ._flow import Flow, Variables
from ._integrator import AbstractIntegrator, AbstractMethod, Chunking, Place, step_holding
from ._lookout import gap_of
from ._loop import JUMPS, Step, chunk_for_reverse_mode
from ._noise import Noise
from ._plan import Plan
from ._pulses import PulseLookout, acting
from ._runge_kutta import Node, first_node, map_cubics, runge_kutta, total_slope
from ._start import Start, begin
from ._stops import NEVER, Gap, with_idle_steps


class Memory(NamedTuple):
    """The state of a run, with its past. It is all that a perturbation of the state touches."""

    node: Node
    last: tuple[Cubic, ...]  # of the last step, which may not be in the ring yet
    ring: tuple[Float[Array, "rows 4 *space"], ...]
    curvature: tuple[tuple[Array, Array], ...]  # y''/2 and y'''/6, to predict a short delay


class RK4State(NamedTuple):
    """The two counts are shared by a whole batch, so that its ring is written a row at a time."""

    taken: Int[Array, ""]  # steps so far, which is also the row of the next
    newest: Int[Array, ""]  # the row of the last step. After an idle one, the next overwrites it.
    clock: Clock
    memory: Memory


class _Dense(NamedTuple):
    number: Int[Array, ""]
    cubics: Variables


def _gap(clock: Clock, name: str, path: int = 0) -> Gap | None:
    return gap_of(clock.watches[name], path) if name in clock.watches else None


class RK4(AbstractIntegrator[RK4State]):
    """Goes from node to node, and stands still at `end`. Its clock starts at zero."""

    flow: Flow
    end: Scalar
    mesh: Mesh
    noise: Noise | None = None

    @property
    def dt(self) -> Scalar:
        return self.mesh.nodes.dt

    @property
    def _rounding(self) -> Scalar:
        """A time that rounding cannot reach, yet is too short to matter."""
        span = lax.stop_gradient(jnp.abs(self.flow.t0) + self.end)
        dt = lax.stop_gradient(self.dt)
        return jnp.minimum(8 * jnp.finfo(span.dtype).eps * span, 1e-2 * dt)

    @property
    def _slope_may_jump(self) -> bool:
        jumps = bool(self.mesh.lookouts) and self.flow.timings.rates.has(Kind.JUMP)
        return jumps or not self.flow.constant_past or self.flow.kicks is not None

    @property
    def _pulses(self) -> PulseLookout | None:
        return cast(PulseLookout | None, self.mesh.lookouts.get("pulses"))

    def _fraction(self, offset: Array, length: Array) -> Array:
        """How far through a step `offset` is; safe for a step of no length."""
        return offset / jnp.maximum(length, self._rounding)

    def time(self, state: RK4State) -> Scalar:
        return state.clock.t

    def variables(self, state: RK4State) -> Variables:
        return state.memory.node.variables

    def step_length(self, state: RK4State) -> Scalar:
        return self.dt

    def spacing(self) -> Number:
        lookouts = (x for name, x in self.mesh.lookouts.items() if name != "history")
        return reduce(jnp.minimum, (x.spacing for x in lookouts), NEVER)

    def status(self, state: RK4State) -> Int[ArrayLike, ""]:
        outgrown = state.clock.outgrown
        return 0 if outgrown is None else first_failure((~outgrown, Status.DELAY_TOO_LONG))

    def init(self, variables: Variables) -> RK4State:
        flow, zero, none = self.flow, jnp.zeros_like(self.end), jnp.int32(0)
        rows = flow.plan.rows
        stored = variables.y if rows else ()
        blank = partial(jnp.zeros, dtype=zero.dtype)
        clock = self.mesh.first_clock(rows)
        lagged = [self._history(clock, i, -lag) for i, lag in enumerate(flow.lags)]
        field = flow.field(flow.t0, variables, lagged, _gap(clock, "rates"))
        last = tuple(Cubic(*[blank(x.shape)] * 4) for x in stored)
        ring = tuple(blank((rows, 4, *x.shape)) for x in stored)
        curvature = tuple((0 * x, 0 * x) for x in stored if flow.plan.short_delays)
        memory = Memory(first_node(variables, field), last, ring, curvature)
        return RK4State(none, none - 1, clock, memory)

    def stored(self, state: RK4State) -> RK4State:
        """With the last step in the ring.

        On a CPU that is left to the next step, since reading before writing makes XLA copy the
        whole ring. An accelerator holds its writes back anyway, and would copy the last step.
        """
        return state if for_accelerator() else self._store(state)

    def _store(self, state: RK4State) -> RK4State:
        taken, newest, clock, memory = state
        if not memory.ring:
            return state
        pairs = zip((clock.ring, *memory.ring), (clock.last, *memory.last), strict=True)
        times, *rings = (with_row(ring, jnp.stack(x), newest) for ring, x in pairs)
        clock, memory = clock._replace(ring=times), memory._replace(ring=tuple(rings))
        return RK4State(taken, newest, clock, memory)

    def advance(self, state: RK4State, until: Scalar) -> tuple[RK4State, Step]:
        if self.noise is not None:
            kicks = self.noise.kicks(state.clock.whole_steps, self.dt)
            flow = dataclasses.replace(self.flow, kicks=kicks)
            return RK4(flow, self.end, self.mesh).advance(state, until)
        taken, _, clock, memory = state = self.stored(state)
        # A member cannot wait for the others short of the end: its rows would lose their places.
        moving = any_member_lately(clock.t < until)
        if self.mesh.lookouts and for_accelerator():
            moving &= ~any_member(self.mesh.is_held_up(clock, self.end))
        running = moving & (clock.t < self.end)
        ticked = self.mesh.ticked(clock, running, self.end)
        length, node = ticked.t - clock.t, memory.node

        def refreshed(node: Node) -> Node:
            """The field at the last step's end is the limit from the left."""
            at_start = self._field_at(state, node.field, clock.t, length, self._rounding)
            return node._replace(field=at_start(node.variables))

        if self._slope_may_jump or (self._pulses is not None and for_accelerator()):
            node = refreshed(node)
        elif clock.at_pulse is not None:
            node = lax.cond(any_member(clock.at_pulse), refreshed, lambda x: x, node)
        times = clock.t + length / 2, ticked.t
        stages = [self._field_at(state, node.field, t, length, -self._rounding) for t in times]
        decay = self.flow.decay(node.variables)
        node, cubics = runge_kutta(lambda stage, x: stages[stage](x), decay, node, length)
        trusted_length, curvature = self._updated_curvature(state, cubics.y, length)
        ticked = ticked._replace(trusted_length=trusted_length)
        if clock.outgrown is not None:
            ticked = ticked._replace(outgrown=clock.outgrown | (running & self._forgets(state)))
        step = Step(clock.t, length, self.flow.plan.layout.read(cubics.y), _Dense(taken, cubics))
        if self._pulses is not None:
            node, ticked = self._past_pulse(node, clock, ticked)
            step = step._replace(may_jump=JUMPS)
        memory = Memory(node, cubics.y if memory.ring else (), memory.ring, curvature)
        state = RK4State(taken + moving, taken, ticked, memory)
        return self._store(state) if for_accelerator() else state, step

    def _past_pulse(self, node: Node, before: Clock, after: Clock) -> tuple[Node, Clock]:
        pulse = acting(before.watches["pulses"], after.watches["pulses"])
        variables = self.flow.pulsed(pulse, node.variables)
        if node.residue is not None:  # which would outweigh what a harvest leaves
            kept = jax.tree.map(jnp.equal, variables, node.variables)
            node = node._replace(residue=jax.tree.map(jnp.multiply, kept, node.residue))
        # The curvature from before a pulse or its echo is no guide after it.
        trusted = jnp.where(cast(Array, after.at_pulse), 0, after.trusted_length)
        return node._replace(variables=variables), after._replace(trusted_length=trusted)

    def _forgets(self, state: RK4State) -> Flag:
        """Whether the ring no longer reaches back as far as the longest lag."""
        plan = self.flow.plan
        oldest = oldest_step(state.taken + plan.spare_rows, plan.rows)
        needed = state.clock.t - jnp.max(jnp.array(self.flow.lags))
        return (oldest > 0) & (row_of(state.clock.ring, oldest)[0] > needed)

    def recall(
        self,
        state: RK4State,
        t: Scalar,
        side: ArrayLike = 0.0,
        epoch: Scalar | None = None,
        *,
        stored: bool = True,
    ) -> Components:
        """The state at `t >= 0`, from the step of this `epoch` that holds `t + side`.

        Unless the state is `stored`, the last step may not be in the ring yet.
        """
        clock, memory = state.clock, state.memory
        if not stored and self.mesh.lookouts:
            clock = clock._replace(ring=with_row(clock.ring, jnp.stack(clock.last), state.newest))
        number = self.mesh.step_at(clock, state.taken, jnp.maximum(t + side, 0), epoch)
        cubics = tuple(Cubic(*row_of(ring, number)) for ring in memory.ring)
        rows = tuple(row_of(clock.ring, number)), cubics
        if not stored:
            rows = select(number == state.newest, (clock.last, memory.last), rows)
        (start, length, *_), cubics = rows
        u = self._fraction(t - start, length)
        # Before the run, or ahead of it, the row is not the caller's to use; keep it finite.
        u = jnp.where(jnp.abs(u) <= 4, u, 0)
        return tuple(cubic.at(t - start, u) for cubic in cubics)

    def place(self, t: Scalar) -> Place:
        since = (t - self.flow.t0).astype(self.end.dtype)
        return Place(since, None if self.mesh.lookouts else self.mesh.nodes.step_at(since))

    def sample(self, place: Place, state: RK4State, steps: Step) -> tuple[Flag, Variables]:
        t, number = place
        if number is None:
            held, row = step_holding(t, steps, state.clock.t, self._pulses)
        else:
            row = number - steps.dense.number[0]
            held = (row >= 0) & (row < steps.start.size) & (number < state.taken)
        step = jax.tree.map(lambda x: x[jnp.clip(row, 0, len(x) - 1)], steps)
        offset = jnp.where(held, t - step.start, 0)
        u = self._fraction(offset, step.length)
        return held, map_cubics(lambda cubic: cubic.at(offset, u), step.dense.cubics)

    def chunking(self, samples: int) -> Chunking:
        plan, timings = self.flow.plan, self.flow.timings
        chunk = plan.chunk or max(samples // 4, 256)
        if plan.steps is None:
            return Chunking(chunk)
        most = plan.steps + self.mesh.nodes.breaks.size - 1
        if self.mesh.lookouts:
            # Stops that recur are taken to come no more often than whole steps.
            paths = sum(x.shifts.size for x in self.mesh.lookouts.values())
            most = 8 * paths * (most + extra_steps(timings, len(self.flow.lags), most))
            most = with_idle_steps(most)
        # Each checkpoint holds a ring, so a chunk shorter than that would save no memory.
        chunk = max(chunk, plan.rows, chunk_for_reverse_mode(most))
        return Chunking(chunk, most, loose=bool(self.mesh.lookouts))

    def timetable(self) -> PyTree:
        return self.mesh.nodes, [x.timetable() for x in self.mesh.lookouts.values()]

    def lead(self) -> Scalar | float | None:
        # All take the same number of steps, and each break that one passes sets it back by one.
        steps = len(self.mesh.nodes.breaks) + steps_in_a_block() - 1
        return None if self.mesh.lookouts else steps * self.dt

    def _history(self, clock: Clock, lag: int, t: Scalar) -> Components:
        # Just before the start, since the state may jump there.
        before = with_value(t, jnp.minimum(t, -self._rounding))
        return self.flow.plan.layout.hold(self.flow.past(before, _gap(clock, "history", lag)))

    def _field_at(
        self, state: RK4State, k1: Variables, t: Array, length: Array, side: Array
    ) -> Callable[[Variables], Variables]:
        """The field at a stage time, as a function of the stage's variables."""
        lags = map(self.flow.first_alike, range(len(self.flow.lags)))
        looks = [self._look_back(state, k1, t, lag, length, side) for lag in lags]

        def field(variables: Variables) -> Variables:
            lagged = [look(variables.y) for look in looks]
            return self.flow.field(self.flow.t0 + t, variables, lagged, _gap(state.clock, "rates"))

        return field

    def _look_back(
        self, state: RK4State, k1: Variables, t: Array, index: int, length: Array, side: Array
    ) -> Callable[[Components], Components]:
        """The state at `t` less this lag, as a function of the stage's own state.

        A delay shorter than the step reaches into the step itself. There the solution is
        predicted, and the stage's departure from the prediction is carried back in part: wholly
        at zero delay, which gives RK4 on the ODE, and not at all once the delay fills the step.
        """
        clock, memory, each, lag = state.clock, state.memory, jax.tree.map, self.flow.lags[index]
        now, early = clock.t, clock.breaks_passed <= self.mesh.nodes.history_ends[index]
        stored = self.recall(state, t - lag, side, clock.epoch(index))
        old = select(early, self._history(clock, index, t - lag), stored)
        if not self.flow.plan.short_delays:
            return lambda _: old
        y = memory.node.variables.y
        slope = total_slope(self.flow.decay(memory.node.variables).y, y, k1.y)

        def predicted(ahead: Array) -> Components:
            terms = zip(y, slope, memory.curvature, strict=True)
            return tuple(x + ahead * (k + ahead * (c2 + ahead * c3)) for x, k, (c2, c3) in terms)

        inside = (t - lag >= now) & ~early
        if self._pulses is not None:
            inside &= clock.epoch(index) == clock.epoch()
        reached = predicted(jnp.where(inside, t - lag - now, 0))
        old = select(inside, reached, old)
        short = lag < length - self._rounding
        share = jnp.where(short, 1 - lag / jnp.where(short, length, 1), 0)
        expected = predicted(t - now)
        # Grouped so that a zero delay returns the stage's state exactly.
        return lambda stage: each(lambda w, p, x: (w - share * p) + share * x, old, expected, stage)

    def _updated_curvature(
        self, state: RK4State, cubics: tuple[Cubic, ...], length: Array
    ) -> tuple[Array, PyTree]:
        """Higher derivatives at the end of a step, unless it is too short to show them."""
        clock, former = state.clock, state.memory.curvature
        if not former:
            return clock.trusted_length, ()
        shortest = jnp.finfo(length.dtype).eps ** 0.2 * self.dt
        trusted = length >= jnp.maximum(clock.trusted_length / 4, shortest)
        inverse = 1 / jnp.where(trusted, length, 1)

        def update(cubic: Cubic, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            c2, c3 = pair
            fresh = (cubic.bend + 3 * cubic.twist) * inverse, cubic.twist * inverse**2
            return select(trusted, fresh, (c2 + 3 * length * c3, c3))

        return jnp.where(trusted, length, clock.trusted_length), map_cubics(update, cubics, former)


class FixedStep(AbstractMethod):
    dt: Float[ArrayLike, ""]
    noise: Noise | None = None

    def set_up(
        self, system: System, history: History, t0: ArrayLike, t1: ArrayLike, plan: Plan
    ) -> tuple[RK4, Start]:
        """The stepper ends at the first whole step beyond `t1`, or at `t1` if it has stops."""
        flow, start = begin(system, history, t0, t1, self.dt, plan)
        dt, t1 = (jnp.asarray(x, plan.dtype) for x in (self.dt, t1))
        mesh, whole_steps = Mesh.laid_out(flow, t1, dt), jnp.floor((t1 - flow.t0) / dt) + 1
        longest = jnp.max(jnp.array([0.0, *flow.lags]))
        spare = mesh.nodes.breaks.size + steps_in_a_block() + plan.spare_rows
        needed = jnp.minimum(longest / dt, whole_steps) + spare
        fits = (longest <= plan.max_delay * (1 + 1e-12)) & ((needed <= plan.rows) | (not flow.lags))
        checks = ((dt > 0) & (dt < jnp.inf), Status.INVALID_TIMES), (fits, Status.DELAY_TOO_LONG)
        status = first_failure(*checks, after=start.status)
        if self.noise is not None:
            valid = all_of(
                jnp.all((x >= 0) & (x < jnp.inf)) for x in jax.tree.leaves(self.noise.levels)
            )
            status = first_failure((valid, Status.INVALID_PARAMETER), after=status)
        end = t1 - flow.t0 if mesh.lookouts else whole_steps * dt
        return RK4(flow, end, mesh, self.noise), start._replace(status=status)
