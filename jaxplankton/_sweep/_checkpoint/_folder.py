"""Checkpoints: a folder of finished batches, from which an interrupted sweep resumes.

The folder holds a manifest in JSON, which identifies the sweep, and one `batch-*.npz` for each
batch. Each file is written atomically. The keys in both are part of the stored format.

The manifest knows the equations by the digest of their traced program. That is exact, but can be
compared only under the same versions of JAX and of this library. Where it cannot, the equations are
compared by their values at some probes, and `_recomputation` checks some of the stored results.
"""

import io
import json
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._backend import ProgramDigest, value_digest
from ..._core import FilePath, InputError, JaxplanktonError, atomic_path, json_checksum
from ..._system import (
    SPREAD_PROBES,
    System,
    describe,
    describe_programs,
    edited_programs,
    fingerprints_match,
    has_period,
    may_be_negative,
    spread_fingerprint,
)
from .._grid import ResultColumns, SweepGrid

FORMAT_VERSION = 1
_FORMAT = "jaxplankton checkpoint"
_MANIFEST = "checkpoint.json"
# What reading a damaged batch may raise.
_READ_ERRORS = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class SweepCheckpoint:
    """A checkpoint folder, which is created, or else checked to be that of the same sweep.

    The sweep is identified by two dicts of JSON values, and by the digests of its `programs`.
    `exact` must equal what is stored, and `numbers` must match it to rounding.

    Attributes:
        folder: the folder.
        run_id: a random name that the manifest and each batch hold, so that a batch from another
            sweep is ignored.
        is_same_program: whether the stored batches are known to come from this very program.
    """

    def __init__(
        self,
        folder: FilePath,
        exact: dict[str, Any],
        numbers: dict[str, Any],
        programs: dict[str, ProgramDigest],
    ) -> None:
        self.folder = Path(folder).expanduser()
        # The round trip turns tuples into lists, as they are in a stored manifest.
        identity = json.loads(json.dumps({"exact": exact, "numbers": numbers}))
        identity["program"] = describe_programs(programs)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as a checkpoint folder: {error.strerror}."
            ) from error

        if (self.folder / _MANIFEST).exists():
            self.run_id, self.is_same_program = self._check_manifest(identity)
        else:
            self.run_id = self._write_manifest(identity)
            self.is_same_program = True

    def _write_manifest(self, identity: dict[str, Any]) -> str:
        """Start a new checkpoint, and return its `run_id`."""
        if any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise InputError(f"{self.folder} holds other files. Give an empty or a new folder.")
        run_id = uuid.uuid4().hex
        header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "run": run_id}
        with atomic_path(self.folder / _MANIFEST) as path:
            manifest = header | identity
            path.write_text(json.dumps(manifest | {"checksum": json_checksum(manifest)}))
        return run_id

    def _check_manifest(self, identity: dict[str, Any]) -> tuple[str, bool]:
        """Return `run_id` and `is_same_program`, or raise if the manifest is another sweep's."""
        exact = identity["exact"]
        numbers = identity["numbers"]
        try:
            stored = json.loads((self.folder / _MANIFEST).read_text())
            if stored["format_version"] > FORMAT_VERSION:
                raise JaxplanktonError(
                    f"The checkpoint in {self.folder} needs a newer jaxplankton."
                )
            if "checksum" in stored and stored["checksum"] != json_checksum(stored):
                raise ValueError("its checksum is wrong")
            stored_exact = stored["exact"]
            differing = [
                key for key in exact | stored_exact if stored_exact.get(key) != exact.get(key)
            ]
            if not differing:
                differing = [
                    key
                    for key, values in numbers.items()
                    if not fingerprints_match(
                        stored["numbers"][key], values, rtol=1e-9, atol=1e-300
                    )
                ]
            edited = edited_programs(stored.get("program"), identity["program"])
            differing = differing or edited
            run_id = stored["run"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.folder / _MANIFEST} is damaged, so the checkpoint cannot be matched to "
                "this call. Give a new folder."
            ) from error

        if differing:
            raise self.mismatch_error(differing)
        return run_id, edited is not None

    def mismatch_error(self, differing: list[str]) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} is from another sweep: it differs in its "
            f"{', '.join(differing)}. Give a new folder, or delete this one."
        )

    def read_batches(self) -> Iterator[tuple[np.ndarray, ResultColumns]]:
        """Yield the members and the columns of each stored batch. A damaged one is passed over."""
        for path in sorted(self.folder.glob("batch-*.npz")):
            try:
                contents = io.BytesIO(path.read_bytes())
                if zipfile.ZipFile(contents).testzip() is not None:
                    continue
                contents.seek(0)
                with np.load(contents, allow_pickle=False) as stored:
                    names = enumerate(stored["names"])
                    columns = {str(name): stored[f"column{i}"] for i, name in names}
                    members = stored["members"]
                    run_id = stored["run"]
            except _READ_ERRORS:
                continue
            if run_id == self.run_id:
                yield members, columns

    def write_batch(self, members: np.ndarray, columns: ResultColumns) -> None:
        arrays: dict[str, Any] = {f"column{i}": values for i, values in enumerate(columns.values())}
        arrays |= {"run": self.run_id, "members": members, "names": list(columns)}
        name = f"batch-{members.min():09d}-{members.size}.npz"
        with atomic_path(self.folder / name, overwrite=True) as path:
            np.savez(path, format_version=FORMAT_VERSION, **arrays)


def stored_step(folder: FilePath) -> float | None:
    """Return the step size of the sweep in this folder, or None if there is none.

    A resumed sweep keeps that step, since another release may have chosen it.
    """
    try:
        manifest = json.loads((Path(folder).expanduser() / _MANIFEST).read_text())
        return float(manifest["exact"]["dt"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def open_checkpoint(
    folder: FilePath,
    system: System,
    grid: SweepGrid,
    settings: dict[str, Any],
    t1: float,
    programs: dict[str, ProgramDigest],
    **numbers: list[float],
) -> SweepCheckpoint:
    """Open or create the checkpoint of a sweep.

    The sweep is identified by its model, its grid and its `settings`, by the values of its
    equations at some probes between 0 and `t1`, and by any further `numbers`. `programs` has the
    digests of its other functions, by the names that an error is to give them.
    """
    model = _without_module_names(describe(system.model))
    model.pop("arguments", None)  # Those of its constructor count as part of its equations.
    exact = {"model": model, "grid": grid.digest(), **settings}
    if settings.get("noise"):
        signed = may_be_negative(system)
        if any(signed):  # The noise of those states is additive.
            exact["state_bounds"] = list(map(bool, signed))

    probes = grid.parameters(grid.spread_members(SPREAD_PROBES))
    equations = spread_fingerprint(system, (0, t1), 1.0, probes)
    if has_period(system):  # Regimes depend on it. Fits do not, so the fingerprint leaves it out.
        period_of = jax.vmap(lambda x: system.with_values(x).period, axis_size=SPREAD_PROBES)
        equations = np.append(equations, np.asarray(period_of(probes)))
    programs = {"equations": value_digest(system.digest), **programs}
    return SweepCheckpoint(folder, exact, {"equations": equations.tolist(), **numbers}, programs)


def _is_time_axis(description: Any) -> bool:
    return isinstance(description, dict) and description.get("class") == "TimeAxis"


def _without_module_names(description: Any) -> Any:
    """Drop the module of each class, so that a script's model stays the same when imported.

    A driver's time axis goes too. No result depends on it, and earlier releases stored none.
    """
    if not isinstance(description, dict):
        return description
    is_class = "class" in description
    return {
        key: _without_module_names(value)
        for key, value in description.items()
        if not (is_class and key == "module") and not _is_time_axis(value)
    }
