"""All code that touches jaxprs, XLA, threads or devices.

| Part | Its job |
|---|---|
| `_jaxpr` | inspecting and interpreting traced programs |
| `_model_analysis` | events, minima, cancellation and partial evaluation in a model's equations |
| `_expansions` | replacing a primitive by plainer ones, for fused loops and kernels |
| `_batching` | `vmap` for each kind of device, and the choice between them |
| `_cpu` | fusing and optimising loops for XLA's CPU back end |
| `_codegen`, `_gpu` | generating a CUDA kernel from a jaxpr; compiling and launching it |
| `_execution` | whole runs: under a user's transforms, in tiles, and interruptibly |
| `_runtime` | compiler options, threads, interrupts and device placement |
| `_platform` | the choice between the CPU and an accelerator |
| `_random` | random numbers for fused loops |

Nothing experimental is imported until it is needed. Each use of a part of JAX that may change is
guarded by a `compatibility_check`, and has a plain path to fall back on.
"""

from jax.custom_batching import sequential_vmap

from ._batching import (
    Hardware,
    QuickerOnCpu,
    any_over_members,
    default_workers,
    depends_on_argument,
    eigenpairs,
    eigenvalues,
    lanes_for_rerun,
    map_in_tiles,
    max_over_members,
    split_into_tiles,
    varies_between_members,
    vmap_last_axis,
    vmap_tile,
)
from ._cpu import fuse_loops
from ._execution import (
    call_as_primitive,
    is_long_run,
    map_independently,
    map_rows_in_parallel,
    map_with_tangents,
    report_progress,
    run_interruptibly,
    run_tiles,
)
from ._jaxpr import (
    ProgramDigest,
    call_labels,
    concrete_tree,
    concrete_value,
    expose_closure,
    is_eager,
    mark_calls,
    on_host,
    program_digest,
    replace_marked_calls,
    value_digest,
    without_effects,
)
from ._model_analysis import (
    EventKind,
    EventStructure,
    EventValues,
    FunctionOfTime,
    PartialEvaluation,
    StateArguments,
    SwitchStructure,
    SwitchValues,
    computes_with_arrays,
    evaluate_on_locked_sides,
    evaluate_on_sides,
    find_event_structure,
    find_switches,
    inputs_read,
    partially_evaluate,
    without_cancellation,
)
from ._platform import default_device_for, disable_gpu_preallocation
from ._random import normal_draws
from ._runtime import (
    LEAN_COMPILER_OPTIONS,
    CallableT,
    available_cores,
    current_jax_settings,
    host_jit,
    lean_jit,
    library_settings,
    map_in_threads,
    methods_on_suitable_device,
    on_suitable_device,
    record_definition,
    use_jax_settings,
    wait_until_ready,
)
from ._runtime import enable_compilation_cache as enable_compilation_cache
