"""The commands and their options, as argparse parsers.

This module imports no numerical library, so that --help is instant.
"""

import argparse
import importlib.metadata
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from . import _option_types
from ._hints import hint_for_unrecognised, model_and_data_are_swapped
from ._option_types import AssignmentsAction, TimeColumnsAction

_FIGURE_FORMATS = ".png, .pdf or .svg"
_TABLE_FORMATS = "a text table, or an xlsx or netCDF file"
# The options that may be followed by several NAME=VALUE.
_ASSIGNMENT_OPTIONS = ("--set", "--history", "--vary", "--column", "--where", "--bound", "--time")
# NAME=, where the name does not begin like an option or an absolute path.
_ASSIGNMENT = re.compile(r"[^-=/\\][^=]*=")


class _CommandLineParser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the usage text."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        # An abbreviation that works today could clash with tomorrow's option.
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        sentence = message if message.endswith((".", "?")) else f"{message.rstrip('. ')}."
        self.exit(2, f"error: {sentence} See '{self.prog} --help'.\n")


def _add_command(commands: Any, name: str, summary: str, *examples: str) -> _CommandLineParser:
    """Add a command's parser, whose help ends with these examples of its arguments."""
    example_lines = "\n".join(f"  jaxplankton {name} {example}".rstrip() for example in examples)
    description = f"{summary[0].upper()}{summary[1:]}."
    return commands.add_parser(
        name, help=summary, description=description, epilog=f"examples:\n{example_lines}"
    )


def _add_model_options(parser: _CommandLineParser, **options: Any) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a built-in name, or file.py:Class", **options)
    add("--preset", metavar="NAME", help="start from one of the model's named sets of values")
    add(
        "--set",
        action=AssignmentsAction,
        metavar="NAME=VALUE",
        help="set parameters, as in K=0.7 tau=5",
    )


def _add_history_option(parser: _CommandLineParser, default: str = "the model's own") -> None:
    parser.add_argument(
        "--history",
        action=AssignmentsAction,
        parse=_option_types.number,
        metavar="STATE=VALUE",
        help=f"the constant past of states (default: {default})",
    )


def _add_stepping_options(parser: _CommandLineParser) -> None:
    add = parser.add_argument
    add("--dt", type=_option_types.positive, help="the fixed step (default: chosen to meet --rtol)")
    add("--rtol", type=_option_types.positive, help="the relative error to aim at")
    add("--points", type=_option_types.count, metavar="N", help="solve in space, on N points")


def _add_reading_options(parser: _CommandLineParser) -> None:
    add = parser.add_argument_group("reading the data").add_argument
    add(
        "--column",
        action=AssignmentsAction,
        metavar="STATE=HEADER",
        help="the column of each state, by its header or its position from 0; a+b is a sum",
    )
    add(
        "--time",
        action=TimeColumnsAction,
        metavar="HEADER",
        help="the time column; Year,Month; or one for each state, as x=A y=B",
    )
    add("--time-format", metavar="FORMAT", help="of dates, such as %%d%%m%%y; or number")
    add(
        "--window",
        type=_option_types.time_window,
        metavar="FROM:TO",
        help="use these times or dates only",
    )
    add(
        "--where",
        action=AssignmentsAction,
        metavar="HEADER=VALUE",
        help="keep only these rows; a range is 0:5",
    )
    add(
        "--long",
        type=_option_types.names,
        metavar="NAMES,VALUES",
        help="the columns of a long table",
    )
    add("--sheet", help="the sheet of a workbook")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")
    add("--decimal", metavar="MARK", help="the decimal mark, where no number tells")
    add("--separator", metavar="MARK", help="the separator, in place of the one detected")
    add("--encoding", metavar="NAME", help="the encoding, in place of the one detected")
    add("--missing", action="append", default=[], metavar="TEXT", help="another mark of a gap")
    add(
        "--absent",
        type=_option_types.number,
        metavar="VALUE",
        help="of a sum's term that is not given",
    )
    add("--origin", metavar="DATE", help="the date of time 0, in place of the first sample's")
    add("--transpose", action=argparse.BooleanOptionalAction, help="whether the times go across")
    add("--row-names", action=argparse.BooleanOptionalAction, help="whether rows begin with R's")


def _add_output_options(parser: _CommandLineParser, formats: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of tables")
    add("-o", "--out", action="append", default=[], metavar="FILE", help=f"write {formats}")
    add("--force", action="store_true", help="overwrite files that exist")
    add("--quiet", action="store_true", help="show no progress")
    add("--no-cache", action="store_true", help="neither read nor store compiled code")
    add("--traceback", action="store_true", help="show where an error arose")


def _add_models_command(commands: Any) -> None:
    summary = "list the built-in models, or describe one model"
    parser = _add_command(commands, "models", summary, "", "DelayedLKE --preset C")
    _add_model_options(parser, nargs="?")
    _add_output_options(parser, ".csv")


def _add_simulate_command(commands: Any) -> None:
    parser = _add_command(
        commands,
        "simulate",
        "solve a model over time",
        "DelayedLKE --set K=0.7 tau=10 --t1 400 -o run.csv -o run.png",
        "Scheffer --set tau=6 --points 33 -o run.nc",
    )
    _add_model_options(parser)
    add = parser.add_argument
    add("--t0", type=_option_types.number, default=0.0, help="the first time (default: 0)")
    add("--t1", type=_option_types.number, default=200.0, help="the last time (default: 200)")
    add("--samples", type=_option_types.count, default=1001, metavar="N", help="times kept (1001)")
    _add_history_option(parser)
    _add_stepping_options(parser)
    add("--max-steps", type=int, metavar="N", help="the most that a run may take")
    add("--state", help="the state to draw (default: all)")
    _add_output_options(parser, f".csv, .nc, {_FIGURE_FORMATS}; may be repeated")


def _add_bifurcations_command(commands: Any) -> None:
    parser = _add_command(
        commands,
        "bifurcations",
        "follow every equilibrium, or forced cycle, over one parameter",
        "DelayedLKE --set K=0.7 --vary tau=0:30 --elasticities",
        "LKE --vary K=0.05:2 --cycles -o diagram.png",
    )
    _add_model_options(parser)
    add = parser.add_argument
    add(
        "--vary",
        action=AssignmentsAction,
        parse=_option_types.closed_range,
        required=True,
        metavar="NAME=LOW:HIGH",
        help="the parameter and its range",
    )
    add(
        "--cycles",
        action="store_true",
        help="follow the cycles born at Hopf points, or under a forcing at period doublings",
    )
    add("--elasticities", action="store_true", help="rank what each point is sensitive to")
    add(
        "--max-modes",
        type=_option_types.count,
        metavar="N",
        help="spatial modes examined (default: 64)",
    )
    add("--state", help="the state to draw (default: the last)")
    _add_output_options(parser, f".csv, .nc, {_FIGURE_FORMATS}; may be repeated")


def _add_sweep_command(commands: Any) -> None:
    parser = _add_command(
        commands,
        "sweep",
        "run a model over a grid, and summarise each run",
        "DelayedLKE --vary tau=1:30:30 K=0.3:1.3:50 --t1 10000 -o map.png -o map.nc",
        "LKE --vary K=0.1:2:200:log --t1 2000 --checkpoint unfinished -o sweep.csv",
    )
    _add_model_options(parser)
    add = parser.add_argument
    add(
        "--vary",
        action=AssignmentsAction,
        parse=_option_types.grid_axis,
        required=True,
        metavar="NAME=LOW:HIGH:COUNT",
        help="the axes; add :log, or list values as 1,2,5",
    )
    add(
        "--t1",
        type=_option_types.positive,
        default=1000.0,
        help="the length of a run (default: 1000)",
    )
    add(
        "--transient", type=_option_types.number, help="when statistics start (default: half of t1)"
    )
    add(
        "--stats",
        type=_option_types.names,
        metavar="A,B",
        help="of min,max,mean,final,period,regime",
    )
    _add_history_option(parser)
    _add_stepping_options(parser)
    add("--dtype", choices=("float32", "float64"), help="the precision (default: float64)")
    add(
        "--workers",
        type=_option_types.count,
        metavar="N",
        help="threads (default: one for each core)",
    )
    add("--checkpoint", metavar="FOLDER", help="keep finished work here, and resume from it")
    add("--draw", metavar="VARIABLE", help="what to draw, such as y_max (default: regime)")
    _add_output_options(parser, f".csv, .nc, {_FIGURE_FORMATS}; may be repeated")


def _add_read_command(commands: Any) -> None:
    parser = _add_command(
        commands,
        "read",
        "show what is read from a table of measurements, and what is skipped",
        "counts.xlsx",
        "lake.csv --column x=diatoms+greens --where depth=0:5 -o lake.png",
        "tanks.csv --by tank -o tidy.csv",
    )
    add = parser.add_argument
    add("data", metavar="FILE", help=_TABLE_FORMATS)
    add(
        "--by",
        type=_option_types.names,
        metavar="HEADER",
        help="a series for each entry, on one clock",
    )
    _add_reading_options(parser)
    _add_output_options(parser, f".csv, .nc, {_FIGURE_FORMATS}; may be repeated")


def _add_fit_command(commands: Any) -> None:
    parser = _add_command(
        commands,
        "fit",
        "fit a model to a table of measurements",
        "RosenzweigMacArthur C1.csv --column x=algae y=rotifers --window 100:140 -o fit.png",
        "RosenzweigMacArthur C1.csv --column x=algae y=rotifers --process-noise --threshold K",
        "mine.py:Chemostat counts.xlsx --free b,d,tau --bound tau=0:5 -o fit.json",
    )
    _add_model_options(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help=_TABLE_FORMATS)
    add(
        "--free",
        type=_option_types.names,
        action="extend",
        metavar="A,B",
        help="the parameters to fit (default: those with bounds, or else all that are not zero)",
    )
    add(
        "--bound",
        action=AssignmentsAction,
        parse=_option_types.open_range,
        metavar="NAME=LOW:HIGH",
        help="limits of fitted values; either end may be left out",
    )
    _add_history_option(parser, "fitted")
    add(
        "--starts", type=_option_types.count, metavar="N", help="points that the search begins from"
    )
    add("--seed", type=int, help="the same seed gives the same fit (default: 0)")
    add("--segments", type=_option_types.count, metavar="N", help="pieces that each start anew")
    add("--errors", choices=("lognormal", "normal", "student"), help="(default: lognormal)")
    add(
        "--process-noise",
        action="store_const",
        const=True,
        help="let noise shake the populations, not only the measurements; use it for real cultures",
    )
    add(
        "--drifting",
        type=_option_types.names,
        action="extend",
        metavar="A,B",
        help="parameters or scales, such as K or scale.x, that wander slowly",
    )
    add("--threshold", metavar="NAME", help="report the margin to the nearest Hopf point in NAME")
    _add_reading_options(parser)
    _add_output_options(
        parser, f".json (for load_fit), .csv, .nc, {_FIGURE_FORMATS}; may be repeated"
    )


def _add_demo_command(commands: Any) -> None:
    summary = "fit a series, find its nearest Hopf threshold, sweep around it, and draw it all"
    parser = _add_command(commands, "demo", summary, "", "--data C1.csv -o rotifers.png")
    parser.add_argument(
        "--data", metavar="FILE", help="counts of prey x and predators y (default: simulated)"
    )
    _add_reading_options(parser)
    _add_output_options(
        parser, f".csv, .nc, {_FIGURE_FORMATS} (default: a new jaxplankton-demo.png)"
    )


def _version() -> str:
    try:
        return importlib.metadata.version("jaxplankton")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _repeat_assignment_options(words: Sequence[str]) -> list[str]:
    """Rewrite `--set a=1 b=2` as `--set a=1 --set b=2`.

    With argparse's own `nargs="+"`, the list would swallow a model that is named after it.
    """
    rewritten: list[str] = []
    for word in words:
        option = rewritten[-2] if len(rewritten) > 1 else ""
        if option in _ASSIGNMENT_OPTIONS and _ASSIGNMENT.match(word):
            rewritten.append(option)
        rewritten.append(word)
    return rewritten


def _refuse_conflicts(command: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Report the mistakes that involve two arguments, each of which is valid by itself."""
    if arguments.command == "fit" and model_and_data_are_swapped(arguments.model, arguments.data):
        command.error(f"the model comes first: fit {arguments.data} {arguments.model}")
    for name in getattr(arguments, "vary", ()):
        in_history = name.removeprefix("history.") in getattr(arguments, "history", ())
        if name in arguments.set or in_history:
            flag = "--history" if in_history else "--set"
            command.error(f"{name} is given by both {flag} and --vary. Leave out one")


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """Parse the words after the program's name, or print a message and raise `SystemExit`.

    Besides the options, the result has the name of the `command` and the set of its `flags`.
    """
    parser = _CommandLineParser(
        prog="jaxplankton",
        description="Simulate, analyse, sweep and fit plankton models with delays.",
        epilog="examples:\n  jaxplankton demo\n  jaxplankton simulate --help",
    )
    parser.add_argument("--version", action="version", version=f"jaxplankton {_version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_models_command(commands)
    _add_simulate_command(commands)
    _add_bifurcations_command(commands)
    _add_sweep_command(commands)
    _add_read_command(commands)
    _add_fit_command(commands)
    _add_demo_command(commands)

    if len(words) > 1 and words[0] not in commands.choices and words[1] in commands.choices:
        parser.error(f"the command comes first, as in: jaxplankton {words[1]} {words[0]}")
    rewritten = _repeat_assignment_options(words or ["--help"])
    arguments, unrecognised = parser.parse_known_args(rewritten)

    command = commands.choices[arguments.command]
    arguments.flags = set(re.findall(r"--[\w-]+", command.format_usage()))
    if unrecognised:
        hint = hint_for_unrecognised(unrecognised, words, arguments.flags)
        command.error(f"unrecognised: {' '.join(unrecognised)}. {hint}")
    _refuse_conflicts(command, arguments)
    return arguments
