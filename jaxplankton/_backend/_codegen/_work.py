"""An estimate of what a thread has to do, by which wide programs are left to XLA."""

from collections.abc import Generator
from contextlib import contextmanager

from ._program import TooWide

# All are counted in statements.
_MOST_STATEMENTS = 50_000  # that are written. Beyond this the compiler takes longer than XLA would.
_MOST_ON_ARRAYS = 10_000  # that a step runs in loops over entries, as a matrix of 25 species does
_BRIEF = 1_000_000  # that a whole loop runs, in about the time of a thousand steps
# A loop around others may do this many times their work on its arrays, such as the samples.
_OVERHEAD = 8
_PASSES_OF_A_WHILE = 4  # a guess, as for a search within a step


class WorkEstimate:
    """Counts the statements as they are written. Raises `TooWide`."""

    def __init__(self) -> None:
        self.statements = 0
        self._depth = 0
        # In a pass of the innermost loop of the program that is open:
        self._on_arrays = 0
        self._in_inner_loops = 0
        self._deepest_update = 0  # the depth of the innermost loop that makes one

    def note_update(self) -> None:
        """Of part of a long array, such as the stored past. That marks a loop of steps, and a loop
        around such a loop may work on the whole past."""
        self._deepest_update = max(self._deepest_update, self._depth)

    def add(self, repeats: int) -> None:
        """A statement, which loops over entries run so many times."""
        self.statements += 1
        if self.statements > _MOST_STATEMENTS:
            raise TooWide("the length of the program")
        if repeats > 1:
            self._on_arrays += repeats

    @contextmanager
    def of_loop(self, passes: int | None) -> Generator[None]:
        """Around the body of a loop of the program, whose number of passes may be unknown."""
        outer_on_arrays = self._on_arrays
        outer_in_loops = self._in_inner_loops
        written_before = self.statements
        self._on_arrays = self._in_inner_loops = 0
        outer_update = self._deepest_update
        self._deepest_update = 0
        self._depth += 1
        yield
        is_around_steps = self._deepest_update > self._depth
        self._deepest_update = max(self._deepest_update, outer_update)
        self._depth -= 1
        of_a_pass = self.statements - written_before + self._on_arrays + self._in_inner_loops
        total = of_a_pass * (_PASSES_OF_A_WHILE if passes is None else passes)
        is_brief = self._depth == 0 and passes is not None and total <= _BRIEF
        is_wide = self._on_arrays > max(_MOST_ON_ARRAYS, _OVERHEAD * self._in_inner_loops)
        if is_wide and not (is_brief or is_around_steps):
            raise TooWide("the width of the state")
        self._on_arrays = outer_on_arrays
        self._in_inner_loops = outer_in_loops + total
