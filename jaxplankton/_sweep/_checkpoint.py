"""A folder of finished batches, from which an interrupted sweep resumes."""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core._describe import describe
from .._core._equations import delayed_quantities, vector_field
from .._core._errors import InputError, JaxplanktonError
from .._core._files import atomic_path
from .._core._model import Model, with_values
from ._grid import Grid

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
_PROBES = 128


def _without_modules(value: Any) -> Any:
    """A script's model is the same model when the script is imported."""
    if not isinstance(value, dict):
        return value
    return {
        k: _without_modules(v) for k, v in value.items() if k != "module" or "class" not in value
    }


def _evenly(count: int, columns: int) -> np.ndarray:
    """Well-spread numbers in [0, 1) that no library version can change."""
    return np.outer(np.arange(1, count + 1), np.sqrt(np.arange(columns) * 4 + 2)) % 1


def equations_of(model: Model, grid: Grid, t1: float) -> list[float]:
    """The equations, known by their values at fixed probes: unlike their source or their trace,
    these survive a new comment or a new JAX."""
    states = len(model.states)
    spread = _evenly(_PROBES, 2 * states + 2)
    # Half of the probes lie near one, and half anywhere over twelve decades.
    decades = np.where(np.arange(_PROBES)[:, None] % 2, 12, 2)
    now, before = np.split(10 ** (decades * (spread[:, 2:] - 0.5) - 0.5), 2, 1)
    values = {k: v for k, v in grid.values(grid.spread(_PROBES)).items() if k not in grid.states}

    def probe(values: dict[str, Any], t: Any, now: Any, before: Any) -> Any:
        member = with_values(model, values)
        past = [g * (1 + i / 8) for i, g in enumerate(delayed_quantities(member, before))]
        kernels = [delay.transform(jnp.array(0.01)) for delay in member.delays()]
        law = member.conserved()
        extras = [
            member.diffusivities(),
            member.domain_length(),
            law and law._replace(balance=None),
        ]
        return jnp.hstack([vector_field(member, t, now, past), *kernels, *jax.tree.leaves(extras)])

    return np.ravel(jax.jit(jax.vmap(probe))(values, t1 * spread[:, 0], now, before)).tolist()


class Checkpoint:
    """`exact` must match a stored run to the letter, and `numbers` to rounding."""

    def __init__(
        self, folder: str | os.PathLike[str], exact: dict[str, Any], numbers: dict[str, Any]
    ) -> None:
        self.folder = Path(folder).expanduser()
        wanted = json.loads(json.dumps({"exact": exact, "numbers": numbers}))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {self.folder} as a checkpoint folder: {error.strerror}."
            ) from error
        if (self.folder / _MANIFEST).exists():
            self.run = self._resume(wanted)
            return
        if any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise InputError(f"{self.folder} holds other files. Give an empty or a new folder.")
        self.run = uuid.uuid4().hex
        header = {
            "format": "jaxplankton checkpoint",
            "format_version": FORMAT_VERSION,
            "run": self.run,
        }
        with atomic_path(self.folder / _MANIFEST) as path:
            path.write_text(json.dumps(header | wanted))

    def _resume(self, wanted: dict[str, Any]) -> str:
        try:
            stored = json.loads((self.folder / _MANIFEST).read_text())
            if stored["format_version"] > FORMAT_VERSION:
                raise JaxplanktonError(
                    f"The checkpoint in {self.folder} needs a newer jaxplankton."
                )
            differing = [
                key for key, value in wanted["exact"].items() if stored["exact"].get(key) != value
            ]
            differing = differing or [
                key
                for key, values in wanted["numbers"].items()
                if not _close(stored["numbers"][key], values)
            ]
            run = stored["run"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.folder / _MANIFEST} is damaged, so the checkpoint cannot be matched to "
                "this call. Give a new folder."
            ) from error
        if differing:
            raise InputError(
                f"The checkpoint in {self.folder} is from another sweep: it differs in its "
                f"{', '.join(differing)}. Give a new folder, or delete this one."
            )
        return run

    def finished(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The members and columns of each sound batch. A damaged one is passed over."""
        for path in sorted(self.folder.glob("batch-*.npz")):
            try:
                contents = io.BytesIO(path.read_bytes())
                if zipfile.ZipFile(contents).testzip() is not None:
                    continue
                contents.seek(0)
                with np.load(contents, allow_pickle=False) as stored:
                    columns = {
                        str(name): stored[f"column{i}"] for i, name in enumerate(stored["names"])
                    }
                    members, run = stored["members"], stored["run"]
            except (
                OSError,
                ValueError,
                KeyError,
                EOFError,
                RuntimeError,
                zipfile.BadZipFile,
                zlib.error,
            ):
                continue
            if run == self.run:
                yield members, columns

    def store(self, members: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        arrays: dict[str, Any] = {f"column{i}": values for i, values in enumerate(columns.values())}
        name = f"batch-{members[0]:09d}-{members.size}.npz"
        with atomic_path(self.folder / name, overwrite=True) as path:
            np.savez(
                path,
                format_version=FORMAT_VERSION,
                run=self.run,
                members=members,
                names=list(columns),
                **arrays,
            )


def _close(stored: list[float], wanted: list[float]) -> bool:
    return len(stored) == len(wanted) and np.allclose(stored, wanted, 1e-9, 1e-300, equal_nan=True)


def open_checkpoint(
    folder: str | os.PathLike[str],
    model: Model,
    grid: Grid,
    settings: dict[str, Any],
    t1: float,
    **numbers: Any,
) -> Checkpoint:
    exact = {"model": _without_modules(describe(model)), "grid": grid.digest(), **settings}
    return Checkpoint(folder, exact, {"equations": equations_of(model, grid, t1), **numbers})
