"""Running one command, and turning whatever goes wrong into one message and an exit status.

JAX and the rest of the library are imported only after the arguments have been parsed, so that
--help and mistakes in the arguments are answered at once.
"""

import contextlib
import importlib
import io
import os
import sys
import tempfile
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ._arguments import parse_arguments
from ._hints import keywords_as_flags

_EXIT_FAILED = 1
# Shells report 128 plus the number of the signal.
_EXIT_INTERRUPTED = 130
_EXIT_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default that of this process, and return the exit status."""
    try:
        return _run_and_report(argv)
    except BrokenPipeError:
        return _EXIT_PIPE_CLOSED
    except OSError:  # Standard error is full, so only the status can tell.
        return _EXIT_FAILED
    finally:
        _discard_unwritable_output()


def _run_and_report(argv: Sequence[str] | None) -> int:
    help_text = io.StringIO()
    try:
        # argparse would pass over a failure to print.
        with contextlib.redirect_stdout(help_text):
            arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    except SystemExit as exit_request:
        return _print_help(help_text.getvalue()) or int(exit_request.code or 0)

    try:
        _run_command(arguments)
    except KeyboardInterrupt:
        has_checkpoint = getattr(arguments, "checkpoint", None)
        advice = " The same command resumes from the checkpoint." if has_checkpoint else ""
        _print_message(f"Interrupted.{advice}")
        if argv is None:
            # The compiler may still be at work, and would crash in Python's normal shutdown.
            _discard_unwritable_output()
            os._exit(_EXIT_INTERRUPTED)
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        raise
    except (Exception, SystemExit) as error:
        if arguments.traceback:
            traceback.print_exc()
        cause = _describe_error(error, getattr(arguments, "model", None) or "")
        _print_message(f"error: {keywords_as_flags(cause, arguments.flags)}")
        return _EXIT_FAILED
    return 0


def _print_help(text: str) -> int:
    """Print what argparse had for standard output, if anything, and return an exit status."""
    try:
        for line in text.splitlines():
            print(line, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        _print_message(f"error: Standard output was not written: {error.strerror}.")
        return _EXIT_FAILED
    return 0


def _discard_unwritable_output() -> None:
    """Flush both streams, and drop what they cannot take. Python would try it again at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _run_command(arguments: Namespace) -> None:
    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        _print_message(f"warning: {keywords_as_flags(str(message), arguments.flags)}")

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        _configure_jax(cache=not arguments.no_cache)
        from .._backend import on_suitable_device
        from .._core import JaxplanktonWarning
        from ._output import CommandOutput

        warnings.simplefilter("default", JaxplanktonWarning)
        command = importlib.import_module(f"{__package__}._{arguments.command}")
        output = CommandOutput(arguments, command.FORMATS)
        # Whatever a user's model prints must stay out of the JSON.
        with contextlib.redirect_stdout(sys.stderr):
            report = on_suitable_device(command.run)(arguments, output)
        output.write_and_print(report)


def _configure_jax(*, cache: bool) -> None:
    """Set up JAX, with its persistent compilation cache if that is wanted and can be written."""
    import jax

    from .._backend import disable_gpu_preallocation, enable_compilation_cache
    from .._precision import prefer_64_bits

    prefer_64_bits()
    disable_gpu_preallocation()
    if not (cache and _is_writable(enable_compilation_cache())):
        jax.config.update("jax_enable_compilation_cache", False)


def _is_writable(folder: Path | str) -> bool:
    if isinstance(folder, str):
        return True  # It is the address of a bucket, which only JAX opens.
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def _print_message(message: str) -> None:
    """Print a message on standard error, as one line without control characters."""
    one_line = " ".join(message.split())
    # A header from someone's file must not steer the terminal.
    print("".join(filter(str.isprintable, one_line)), file=sys.stderr)


def _location_in_file(error: BaseException | None, path: str) -> str:
    """The prefix "path, line n: " for the innermost line of that file in an error's traceback.

    If the file is not in the traceback, the error's causes are tried in turn. It is "" if it is in
    none of them.
    """
    if error is None:
        return ""
    frames = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        frames.append((error.filename or "", error.lineno))
    lines = [line for filename, line in frames if filename == path]
    return f"{path}, line {lines[-1]}: " if lines else _location_in_file(error.__cause__, path)


def _describe_error(error: BaseException, model_argument: str) -> str:
    """Explain an error in one message, with its line in the user's model file if it arose there."""
    from .._core import JaxplanktonError
    from ._loading import split_model_argument

    location = _location_in_file(error, str(split_model_argument(model_argument).path))
    if isinstance(error, JaxplanktonError):
        return f"{location}{error}"
    if isinstance(error, MemoryError):
        return "There is not enough memory. Ask for fewer members, samples or points."
    if isinstance(error, SystemExit):
        return f"{location}The file exits when loaded. Put its script under a __main__ guard."

    text = error.msg if isinstance(error, SyntaxError) else str(error).strip().partition("\n")[0]
    advice = "" if location or isinstance(error, OSError) else " (--traceback shows where)"
    return f"{location}{type(error).__name__}: {text}{advice}"
