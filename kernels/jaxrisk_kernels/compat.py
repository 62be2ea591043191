"""Every private or experimental use of JAX, so that a new release needs attention here alone.

Each is looked up by `_private` when it is needed. What a release lacks costs only speed: the
function that wanted it falls back, or raises `Missing` for its caller to take a slower way.
"""

import contextlib
import functools
import pkgutil
import threading
import types
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jaxtyping import Array


class Missing(ImportError):
    """This release of JAX lacks something that a faster way of working needs."""


@functools.cache
def _found(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _private(name: str) -> Any:
    """The object that is named as "module:attribute"."""
    if (found := _found(name)) is None:
        raise Missing(f"this release of JAX has no {name}")
    return found


# Primitives.

_RULE_MAKERS = (
    "jax.interpreters.batching:defvectorized",
    "jax.interpreters.batching:fancy_primitive_batchers",
    "jax.interpreters.ad:primitive_jvps",
    "jax.interpreters.ad:instantiate_zeros",
    "jax.interpreters.mlir:lower_fun",
    "jax.interpreters.mlir:register_lowering",
)


def has_own_primitives() -> bool:
    """Tell whether our primitives can be given rules. If not, call their plain forms."""
    return all(_found(name) is not None for name in _RULE_MAKERS)


def define_primitive(
    primitive: Primitive,
    lowerings: Mapping[str | None, Callable[..., Any]],
    batch: Callable | None = None,
    jvp: Callable | None = None,
) -> None:
    """Say how a primitive is lowered, and how `vmap` and differentiation treat it.

    `lowerings` has a function of the operands for each platform, and under None for all others.
    With no `batch` the primitive is elementwise.
    """
    if not has_own_primitives():
        return
    elementwise, batchers, jvps, instantiated, as_rule, register = map(_private, _RULE_MAKERS)
    if batch is None:
        elementwise(primitive)
    else:
        batchers[primitive] = lambda axis, operands, dims, **params: batch(
            axis.size, operands, dims, **params
        )
    if jvp is not None:
        jvps[primitive] = lambda primals, tangents, **params: jvp(
            primals, [instantiated(t) for t in tangents], **params
        )
    for platform, function in lowerings.items():
        rule = as_rule(function, multiple_results=primitive.multiple_results)
        register(primitive, rule, platform=platform)


def without_dead_code(jaxpr: Jaxpr) -> tuple[Jaxpr, list[bool]]:
    """The jaxpr with only what its outputs need, and which of its inputs remain."""
    with contextlib.suppress(Missing):
        pruned = _private("jax.interpreters.partial_eval:dce_jaxpr")
        return pruned(jaxpr, [True] * len(jaxpr.outvars))
    return jaxpr, [True] * len(jaxpr.invars)


def scan_arity(equation: JaxprEqn) -> tuple[int, int]:
    """Count the operands of a `lax.scan` that are constants, and those that are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    if "ft_in" not in equation.params:
        raise Missing("this release of JAX describes a scan's operands in an unknown way")
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


# The compilers.

# The widest vectors, and the code generator and passes that compile soonest for the same speed.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    # Use the YNN library for matrix products only: for short sums its call overhead dominates.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


def cpu_options(optimised: bool) -> dict[str, Any]:
    """The options for XLA's CPU compiler, which `compile_with` takes."""
    return _CPU_OPTIONS | {"xla_backend_optimization_level": int(optimised)}


def accelerator_options(platform: str) -> dict[str, Any]:
    """The options for XLA's compiler for a GPU or a TPU, which `compile_with` takes."""
    # XLA's own matrix products fail to compile for some narrow float64 shapes. cuBLAS takes all.
    return {} if platform == "tpu" else {"xla_gpu_enable_triton_gemm": False}


def as_one_cpu_function(result: Array) -> Array:
    """Ask XLA's CPU compiler to emit the call that gave `result` as a single function."""
    with contextlib.suppress(Missing):
        marked = _private("jax.experimental.xla_metadata:set_xla_metadata")
        return marked(result, xla_cpu_small_call="true", inlineable="false")
    return result


def compile_with(lowered: Any, options: Mapping[str, Any]) -> Any:
    """Compile a lowered program, without those options that this release of XLA refuses."""
    while known := {name: value for name, value in options.items() if name not in _unknown_options}:
        try:
            return lowered.compile(known)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := {name for name in known if name in str(error)}):
                break  # a fault of the program itself is raised again below
            _unknown_options.update(refused)
    return lowered.compile()


_unknown_options: set[str] = set()


def lane_kernel(
    body: Callable[..., None], outputs: Sequence[jax.ShapeDtypeStruct], lanes: int, interpret: bool
) -> Callable[..., Sequence[Array]]:
    """A Pallas kernel that runs `body(lane numbers, *references)` with a thread for each lane.

    It uses the Triton back end, which serves NVIDIA's GPUs from Ampere on and AMD's.
    """
    pallas_call = _private("jax.experimental.pallas:pallas_call")
    program_id = _private("jax.experimental.pallas:program_id")
    settings: dict[str, Any] = {"interpret": True}
    if not interpret:
        parameters = _private("jax.experimental.pallas.triton:CompilerParams")
        # The loop loads its own data ahead, so Triton's pipelining would only cost registers.
        settings = {"compiler_params": parameters(num_warps=_WARPS, num_stages=1)}
        warnings.filterwarnings("ignore", "The Pallas Triton backend is deprecated")
    block = 32 * _WARPS

    def time_loop(*references: Any) -> None:
        numbers = program_id(0) * block + jax.lax.iota("int32", block)
        # Spare threads repeat the last lane, and store the same values in the same place.
        body(jax.numpy.minimum(numbers, lanes - 1), *references)

    return pallas_call(time_loop, outputs, grid=(-(-lanes // block),), **settings)


_WARPS = 2


def has_triton() -> bool:
    return _found("jax.experimental.pallas.triton:CompilerParams") is not None


def mosaic_kernel(
    body: Callable[..., None], outputs: Sequence[jax.ShapeDtypeStruct], threads: int, blocks: int
) -> Callable[..., Sequence[Array]]:
    """A Mosaic GPU kernel that runs `body(thread number, *references)` in each of its threads."""
    kernel = _private("jax.experimental.pallas.mosaic_gpu:kernel")
    thread_in_block = _private("jax.experimental.mosaic.gpu:thread_idx")

    def time_loop(*references: Any) -> None:
        thread = mosaic_scalar(lambda _: thread_in_block(), np.dtype("int32"))
        body(jax.lax.axis_index("block") * threads + thread, *references)

    return kernel(time_loop, outputs, grid=(blocks,), grid_names=("block",))


def mosaic_scalar(emit: Callable[..., Any], dtype: np.dtype | None, *operands: Any) -> Any:
    """Inside a Mosaic kernel, the scalar that `emit(MLIR's dialects, *operands)` computes.

    Pallas supposes that all threads hold the same scalar, but each has it in a register of its own.
    """
    pallas = _private("jax.experimental.pallas.mosaic_gpu:")
    registers = _private("jax.experimental.mosaic.gpu:FragmentedArray")
    names = ("arith", "math", "memref")
    dialects = types.SimpleNamespace(
        **{name: _private(f"jaxlib.mlir.dialects.{name}") for name in names},
        index=_private("jaxlib.mlir.ir:IndexType"),
    )
    scalar = pallas.Layout.WG_SPLAT(())
    kinds = [pallas.RefType() if operand.shape else scalar for operand in operands]
    result = None if dtype is None else pallas.ShapeDtypeStruct((), dtype, layout=scalar)

    @pallas.inline_mgpu(arg_types=kinds, return_type=result)
    def emitted(_: Any, *given: Any) -> Any:
        value = emit(
            dialects, *(a.registers.item() if isinstance(a, registers) else a for a in given)
        )
        if dtype is None:
            return None
        return registers.splat(
            value, (), is_signed=None if dtype.kind == "f" else dtype.kind == "i"
        )

    return emitted(*operands)


def lowers_for_absent_gpu() -> bool:
    """Tell whether a kernel can be lowered without its GPU, which ends with JAX 0.12."""
    try:
        _private("jax._src.pallas.triton.pallas_call_registration:gpu_info_lib.get_gpu_info")()
    except Missing:
        return True
    except ValueError:
        return False
    return True


# Compiled programs.


@contextlib.contextmanager
def watching_cache() -> Iterator[list[str]]:
    """Yields a list that is not empty if this thread may have got a program from JAX's cache."""
    register = _found("jax.monitoring:register_event_listener")
    unregister = _found("jax.monitoring:unregister_event_listener")
    if register is None or unregister is None:
        yield ["unknown"]
        return
    hits: list[str] = []
    thread = threading.get_ident()

    def listen(event: str, **_: Any) -> None:
        if event.endswith("/cache_hits") and threading.get_ident() == thread:
            hits.append(event)

    register(listen)
    try:
        yield hits
    finally:
        unregister(listen)


def settings() -> dict[str, Any]:
    """Return JAX's configuration, as this thread sees it."""
    with contextlib.suppress(Missing):
        return _private("jax:config.__class__.values").fget(jax.config)
    return {name: getattr(jax.config, name) for name in dir(jax.config) if name.startswith("jax_")}


def tracing_context() -> Any:
    """A hashable value that changes with every setting that tracing depends on."""
    with contextlib.suppress(Missing):
        return _private("jax._src.config:trace_context")()
    return repr(sorted(settings().items()))


def serialised(executable: Any) -> Any:
    """Return a compiled program in a form that can be stored, or raise `Missing`."""
    return _private("jax.experimental.serialize_executable:serialize")(executable)


def deserialised(content: Any, devices: Sequence[Any]) -> Any:
    """Load the program that `serialised` described, or raise `Missing`."""
    payload, takes, gives = content
    if b"lapack_" in payload:
        # JAX links LAPACK only on lowering a call of it. Without that, such a call crashes.
        _private("jaxlib.cpu._lapack:initialize")()
    load = _private("jax.experimental.serialize_executable:deserialize_and_load")
    return load(payload, takes, gives, backend=devices[0].client, execution_devices=devices)


def moved(content: Any, device: Any) -> Any:
    """Load a serialised program on another device of its kind, or raise `Missing`."""
    get_compile_options = _private("jax._src.compiler:get_compile_options")
    unpickler = _private("jax.experimental.serialize_executable:_JaxPjrtUnpickler")

    class Moving(unpickler):  # type: ignore[misc, valid-type]
        def persistent_load(self, key: Any) -> Any:
            if key[0] == "exec":
                options = get_compile_options(1, 1, np.array([[device.id]]))
                return self.backend.deserialize_executable(key[1], self.execution_devices, options)
            return device if key[0] == "device" else super().persistent_load(key)

    # JAX's own loader, but with this reader of the devices.
    original = _private("jax.experimental.serialize_executable:deserialize_and_load")
    scope = original.__globals__ | {"_JaxPjrtUnpickler": Moving}
    load = types.FunctionType(original.__code__, scope, argdefs=original.__defaults__)
    return load(*content, backend=device.client, execution_devices=[device])


# Processes.


def backend_has_started() -> bool:
    """Tell whether JAX is known to have started its threads."""
    with contextlib.suppress(Missing):
        return _private("jax._src.xla_bridge:backends_are_initialized")()
    return False


def wait_for_all_hosts(name: str, milliseconds: int) -> None:
    """Return once every host has made this call."""
    client = getattr(_found("jax._src.distributed:global_state"), "client", None)
    if hasattr(client, "wait_at_barrier"):
        client.wait_at_barrier(name, milliseconds)  # type: ignore[union-attr]
        return
    # A sum over all devices is a barrier too, but one that times out within minutes.
    total = jax.pmap(lambda one: jax.lax.psum(one, "devices"), "devices")
    total(np.ones(jax.local_device_count())).block_until_ready()


def compile_only_device(platform: str, name: str, **description: Any) -> Any:
    """Return an absent device that programs can be compiled for, or raise `Missing`."""
    topology = _private("jax.experimental.topologies:get_topology_desc")
    return topology(name, platform, **description).devices[0]
