"""Handing work to threads. A compiled function releases Python's lock while it runs."""

import itertools
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import TypeVar

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    work: Callable[[_Task], _Answer], tasks: Sequence[_Task], workers: int
) -> Generator[tuple[_Task, _Answer]]:
    """Each task with its answer, as they finish. Closing the generator drops those not begun."""

    def answered(task: _Task) -> tuple[_Task, _Answer]:
        return task, work(task)

    if min(workers, len(tasks)) <= 1:
        yield from map(answered, tasks)
        return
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
