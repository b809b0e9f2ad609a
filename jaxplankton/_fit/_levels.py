"""The further unknowns of a fit with process noise: levels of noise, and paces of drift."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._backend import depends_on_argument
from .._core import index_of, require
from .._system import System, is_signed, noise_levels, noisy_states
from ._experiment import NOT_FREE, Experiment
from ._scatter import ErrorModel
from ._starts import Guess, sample_spacing
from ._unknowns import Unknowns

_FIRST_WANDER = 0.3  # of a drifting value over the whole series, as a first guess


class Noises(NamedTuple):
    """Of one experiment. The slots are each state's process noise, then the noise of each state's
    measurements, then the pace of each drifting value. They are read as `Experiment`'s are."""

    logarithmic: tuple[bool, ...]
    signed: tuple[bool, ...]
    drifting: tuple[tuple[str, bool], ...]  # as in `Form`
    typical: Float[np.ndarray, " states"]
    fixed: Float[np.ndarray, " slots"]
    source: Int[np.ndarray, " slots"]


def is_level(name: str) -> bool:
    return name.partition("[")[0].partition(".")[0] in ("process_noise", "noise", "drift")


def _process_levels(system: System, process_noise: Any) -> dict[str, float | None]:
    """For each noisy state, its fixed level, or None for one that is fitted."""
    if process_noise is True:
        return dict.fromkeys(noisy_states(system))
    if isinstance(process_noise, str | list | tuple | set):
        names = [process_noise] if isinstance(process_noise, str) else list(process_noise)
        return dict.fromkeys(noisy_states(system, names))
    pairs = zip(system.states, noise_levels(system, process_noise), strict=True)
    return {name: float(level) for name, level in pairs if level is not None}


def _check_drifting(experiment: Experiment, name: str) -> None:
    system = experiment.system
    scales = [f"scale.{state}" for state in experiment.series.values]
    index_of(name, [*system.parameters, *scales], f"value to drift in {system.name}")
    if name in system.parameters:

        def delays(value: Any) -> list[Any]:
            return [(x.mean, x.shape) for x in system.at([name], [value]).kernels]

        require(not depends_on_argument(delays), f"{name} sets a delay, and delays cannot drift.")


def _kinds(experiment: Experiment) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
    """Which states are held as logarithms, and which have additive noise."""
    positive, declared = np.array(experiment.positive), np.array(is_signed(experiment.system))
    measured = np.isin(experiment.states, list(experiment.series.values))
    # Data that are plainly negative count for more than bounds that were never declared.
    signed = declared | (~positive & (measured & ~positive).any())
    from_nothing = experiment.split(experiment.fixed).starts[0] <= 0
    return tuple((positive & ~signed & ~from_nothing).tolist()), tuple(signed.tolist())


def warped(experiment: Experiment, state: str, logarithmic: bool) -> np.ndarray:
    """The usable measurements of a state in order of time, or their logarithms."""
    values = experiment.series.values.get(state, np.zeros(0))
    return np.log(values[values > 0]) if logarithmic else values[np.isfinite(values)]


def _jitter(experiment: Experiment, state: str, logarithmic: bool) -> float:
    """The usual change from one sample to the next; NaN where that is not known."""
    changes = np.diff(warped(experiment, state, logarithmic))
    return float(np.sqrt(np.mean(changes**2))) if changes.any() else np.nan


class LevelBuilder:
    """Numbers the levels of each experiment in turn, after the `first` other unknowns."""

    def __init__(
        self, first: int, separate: Sequence[str], errors: ErrorModel, shared_noise: bool
    ) -> None:
        self.first, self.separate, self.errors, self.shared_noise = (
            first,
            separate,
            errors,
            shared_noise,
        )
        self.guesses: dict[str, float] = {}

    def _number(self, name: str, guess: float) -> int:
        self.guesses.setdefault(name, guess)
        return self.first + list(self.guesses).index(name)

    def noises(self, guess: Guess, process_noise: Any, drifting: Sequence[str]) -> Noises:
        experiment, count = guess.experiment, guess.experiment.system.size
        system, states, tag = experiment.system, experiment.states, experiment.tag
        (logarithmic, signed), slots = (
            _kinds(experiment),
            experiment.split(guess.matched(np.zeros(1))[0]),
        )
        typical = np.abs(
            np.where(np.isfinite(guess.measured), guess.measured / slots.scales, slots.starts[0])
        )
        typical = np.where(typical > 0, typical, guess.typical)
        fixed, source = (
            np.zeros(2 * count + len(drifting)),
            np.full(2 * count + len(drifting), NOT_FREE),
        )

        def shared(name: str, value: float) -> int:
            return self._number(name + tag * (name in self.separate), value)

        relative = [
            _jitter(experiment, x, not plain) for x, plain in zip(states, signed, strict=True)
        ]
        relative = np.array(relative) / np.where(signed, typical * slots.scales, 1)
        usual = float(np.nanmean(relative)) if np.isfinite(relative).any() else 0.1
        jitter = np.where(np.isnan(relative), usual, relative) * np.where(signed, typical, 1)
        for name, level in _process_levels(system, process_noise).items():
            i = states.index(name)
            if level is None:
                source[i] = shared(
                    f"process_noise.{name}", jitter[i] / 2 / sample_spacing(experiment) ** 0.5
                )
            fixed[i] = level or 0.0
        for name in experiment.series.values:
            i, log = states.index(name), self.errors.logarithmic
            if warped(experiment, name, log).size:
                own = np.nan_to_num(
                    _jitter(experiment, name, log),
                    nan=usual * (1 if log else float(guess.measured[i])),
                )
                source[count + i] = self._number(
                    ("noise" if self.shared_noise else f"noise.{name}") + tag, own / 2
                )
        kinds = []
        for slot, name in enumerate(drifting, 2 * count):
            _check_drifting(experiment, name)
            # A value of zero has no size to drift by factors of.
            by_factors = name not in system.parameters or system.value_of(name) != 0
            by_factors |= name in experiment.names and system.domain(name)[0] >= 0
            source[slot] = shared(f"drift.{name}", _FIRST_WANDER / experiment.span**0.5)
            kinds.append((name, by_factors))
        return Noises(logarithmic, signed, tuple(kinds), typical, fixed, source)

    def check_separate(self) -> None:
        stems = list(dict.fromkeys(name.partition("[")[0] for name in self.guesses))
        for name in filter(is_level, self.separate):
            index_of(name, stems, "free value in separate")


def level_starts(
    levels: Unknowns, guesses: Mapping[str, float], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "starts levels"]:
    """As in `draw_starts`, the first two are the guesses themselves."""
    scatter = 0.5 * rng.normal(size=(count, len(guesses))) * (np.arange(count) > 1)[:, None]
    return levels.clip(levels.coordinates(np.array(list(guesses.values())) * np.exp(scatter)))
