"""Compiling and calling programs: compiler options, threads, interrupts and device placement."""

from ._compilation_cache import enable_compilation_cache
from ._compiler_options import LEAN_COMPILER_OPTIONS, CallableT, host_jit, lean_jit
from ._executables import COMPILATION_LOCK, compile_executable
from ._interrupts import cancellation_count, on_cancellation, stop_if_cancelled, wait_until_ready
from ._placement import call_in_full_precision, methods_on_suitable_device, on_suitable_device
from ._redefinitions import record_definition
from ._threads import available_cores, current_jax_settings, map_in_threads, use_jax_settings
