"""Compiling and calling programs: compiler options, threads, interrupts, devices and sharding."""

from ._compilation_cache import enable_compilation_cache
from ._compiler_options import LEAN_COMPILER_OPTIONS, CallableT, host_jit, lean_jit
from ._executables import COMPILATION_LOCK, compile_executable
from ._interrupts import cancellation_count, on_cancellation, stop_if_cancelled, wait_until_ready
from ._placement import library_settings, methods_on_suitable_device, on_suitable_device
from ._redefinitions import record_definition
from ._sharding import automatic_mesh, map_over_devices
from ._threads import available_cores, current_jax_settings, map_in_threads, use_jax_settings
