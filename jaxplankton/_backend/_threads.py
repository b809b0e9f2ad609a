"""Handing work to threads. A compiled function releases Python's lock while it runs."""

import itertools
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import jax

_CONTEXTS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
    "log_compiles",
)

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def present_settings() -> dict[str, Any]:
    """Those of JAX's contexts that bear on a result, and that a new thread does not inherit."""
    contexts = {name: getattr(jax, name, None) for name in _CONTEXTS}
    return {name: x.value for name, x in contexts.items() if hasattr(x, "value")}  # pyright: ignore


@contextmanager
def under_settings(settings: dict[str, Any]) -> Generator[None]:
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def in_threads(
    work: Callable[[_Task], _Answer], tasks: Sequence[_Task], workers: int
) -> Generator[tuple[_Task, _Answer]]:
    """Each task with its answer, as they finish. Closing the generator drops those not begun."""

    if min(workers, len(tasks)) <= 1:
        yield from ((task, work(task)) for task in tasks)
        return
    settings = present_settings()

    def answered(task: _Task) -> tuple[_Task, _Answer]:
        with under_settings(settings):
            return task, work(task)

    pool, queue, running = ThreadPoolExecutor(workers), iter(tasks), set()
    try:
        # Few are handed out at a time, so that answers do not pile up in memory.
        while running := running | {
            pool.submit(answered, task)
            for task in itertools.islice(queue, 2 * workers - len(running))
        }:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(cancel_futures=True)
