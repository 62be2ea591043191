"""Every private or experimental use of JAX, so that a new release needs attention here alone.

What a release lacks is left out, and costs only speed.
"""

import contextlib
import threading
import types
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

# Primitives.


def define_rules(primitive: Primitive, batch: Callable | None, jvp: Callable | None = None) -> None:
    """How `vmap` and differentiation treat a primitive. With no `batch` it is elementwise."""
    if batch is None:
        batching.defvectorized(primitive)
    else:
        batching.fancy_primitive_batchers[primitive] = lambda axis, operands, dims, **params: batch(
            axis.size, operands, dims, **params
        )
    if jvp is not None:
        ad.primitive_jvps[primitive] = lambda primals, tangents, **params: jvp(
            primals, [ad.instantiate_zeros(t) for t in tangents], **params
        )


def define_lowering(
    primitive: Primitive, function: Callable[..., Any], platform: str | None = None
) -> None:
    """Lower the primitive as `function` of its operands, for one platform or for all others."""
    rule = mlir.lower_fun(function, multiple_results=primitive.multiple_results)
    mlir.register_lowering(primitive, rule, platform=platform)


def without_dead_code(jaxpr: Jaxpr) -> tuple[Jaxpr, list[bool]]:
    """The jaxpr with only what its outputs need, and which of its inputs remain."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))


def scan_arity(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a `lax.scan` are constants, and how many are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


# The compilers.


def as_one_cpu_function(result: Array) -> Array:
    """Ask XLA's CPU compiler to emit the call that gave `result` as a single function."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def compile_with(lowered: Any, options: Mapping[str, Any]) -> Any:
    """`lowered.compile`, without those options that this release of XLA does not know."""
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown_options}
        try:
            return lowered.compile(known)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := {name for name in known if name in str(error)}):
                raise
            _unknown_options.update(refused)


_unknown_options: set[str] = set()


def lane_kernel(
    body: Callable[..., None], outputs: Sequence[jax.ShapeDtypeStruct], lanes: int, interpret: bool
) -> Callable[..., Sequence[Array]]:
    """A Pallas kernel that runs `body(lane numbers, *references)` with a thread for each lane.

    It uses the Triton back end, which serves NVIDIA's GPUs from Ampere on and AMD's.
    """
    from jax.experimental import pallas

    settings: dict[str, Any] = {"interpret": True}
    if not interpret:
        from jax.experimental.pallas import triton

        # The loop loads its own data ahead, so Triton's pipelining would only cost registers.
        settings = {"compiler_params": triton.CompilerParams(num_warps=_WARPS, num_stages=1)}
        warnings.filterwarnings("ignore", "The Pallas Triton backend is deprecated")
    block = 32 * _WARPS

    def time_loop(*references: Any) -> None:
        numbers = pallas.program_id(0) * block + jax.lax.iota("int32", block)
        # Spare threads repeat the last lane, and store the same values in the same place.
        body(jax.numpy.minimum(numbers, lanes - 1), *references)

    return pallas.pallas_call(time_loop, outputs, grid=(-(-lanes // block),), **settings)


_WARPS = 2


def lowers_for_absent_gpu() -> bool:
    """From JAX 0.12 on, a kernel is lowered only for a GPU that is present or described."""
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src.pallas.triton import pallas_call_registration

        try:
            cast(Any, pallas_call_registration).gpu_info_lib.get_gpu_info()
        except ValueError:
            return False
    return True


# Compiled programs.


@contextlib.contextmanager
def watching_cache() -> Iterator[list[str]]:
    """Yields a list that is not empty if this thread got a program from JAX's own cache."""
    hits: list[str] = []
    thread = threading.get_ident()

    def listen(event: str, **_: Any) -> None:
        if event.endswith("/cache_hits") and threading.get_ident() == thread:
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def settings() -> dict[str, Any]:
    """JAX's configuration, as this thread sees it."""
    return jax.config.values


def tracing_context() -> Any:
    """A hashable value that changes with every setting that tracing depends on."""
    from jax._src import config

    return config.trace_context()


def serialised(executable: Any) -> Any:
    from jax.experimental.serialize_executable import serialize

    return serialize(executable)


def deserialised(content: Any, devices: Sequence[Any]) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    payload, takes, gives = content
    if b"lapack_" in payload:
        _link_lapack()
    return deserialize_and_load(payload, takes, gives, execution_devices=devices)


def _link_lapack() -> None:
    """JAX does this only on lowering a call of LAPACK. Without it, such a call crashes."""
    from jaxlib.cpu import _lapack

    _lapack.initialize()


def moved(content: Any, device: Any) -> Any:
    """A serialised program for one device, loaded on another of its kind without compiling."""
    from jax._src.compiler import get_compile_options
    from jax.experimental import serialize_executable as module

    class Moving(module._JaxPjrtUnpickler):
        def persistent_load(self, key: Any) -> Any:
            if key[0] == "exec":
                options = get_compile_options(1, 1, np.array([[device.id]]))
                return self.backend.deserialize_executable(key[1], self.execution_devices, options)
            return device if key[0] == "device" else super().persistent_load(key)

    # JAX's own loader, but with this reader of the devices.
    original: Any = module.deserialize_and_load
    scope = original.__globals__ | {"_JaxPjrtUnpickler": Moving}
    load = types.FunctionType(original.__code__, scope, argdefs=original.__defaults__)
    return load(*content, backend=device.client, execution_devices=[device])


# Processes.


def backend_has_started() -> bool:
    from jax._src import xla_bridge

    return xla_bridge.backends_are_initialized()


def wait_for_all_hosts(name: str, milliseconds: int) -> None:
    """JAX's public barrier is a collective on the devices, which times out within minutes."""
    from jax._src import distributed

    distributed.global_state.client.wait_at_barrier(name, milliseconds)  # type: ignore[union-attr]


def compile_only_device(platform: str, name: str, **description: Any) -> Any:
    """A device that programs can be compiled for, and that need not be present."""
    from jax.experimental import topologies

    return topologies.get_topology_desc(name, platform, **description).devices[0]
