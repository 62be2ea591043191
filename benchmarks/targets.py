"""Compile for an H100 or a TPU v5e that is not there, and read what the compiler emits.

    python benchmarks/targets.py install     # JAX's two compilers, into .compilers/

They are kept out of the environment, so that only the child processes started here load them.
"""

import contextlib
import functools
import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

COMPILERS = Path(os.environ.get("JAXRISK_COMPILERS") or Path(__file__).parent.parent / ".compilers")
# Without these, libtpu asks a cloud metadata server what its host is.
_OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
}
# These instructions only name memory. Any other is counted as a launch.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*?[\])}] ([a-z\-]+)\((.*)$", re.MULTILINE)


def install() -> None:
    version = importlib.metadata.version("jaxlib")
    needs = importlib.metadata.requires("jax") or []
    # NVIDIA's wheels hold ptxas, the mathematical library that kernels link to, and a disassembler.
    toolkit = ["nvidia-cuda-nvcc==13.0.*", "nvidia-nvvm==13.0.*", "nvidia-cuda-nvdisasm==13.*"]
    wanted = {
        "cuda": [f"jax-cuda13-plugin=={version}", f"jax-cuda13-pjrt=={version}", *toolkit],
        "tpu": [next(need.partition(";")[0] for need in needs if need.startswith("libtpu"))],
    }
    for platform, packages in wanted.items():
        record = COMPILERS / platform / "installed.txt"
        if record.exists() and record.read_text() == " ".join(packages):
            continue
        shutil.rmtree(record.parent, ignore_errors=True)
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps"]
        _not_offered(platform).unlink(missing_ok=True)
        done = subprocess.run([*pip, "--target", record.parent, *packages], stderr=subprocess.PIPE)
        if not done.returncode:
            record.write_text(" ".join(packages))
        elif platform == "tpu" and b"No matching distribution" in done.stderr:
            # libtpu is built only for Linux on x86, and not every mirror carries it.
            _not_offered(platform).touch()
            print(missing(platform), file=sys.stderr)
        else:
            sys.exit(done.stderr.decode())


def _not_offered(platform: str) -> Path:
    return COMPILERS / f"{platform}.not-offered"


def is_offered(platform: str) -> bool:
    """Whether pip found this platform's compiler, when `install` last asked for it."""
    return not _not_offered(platform).exists()


def _toolkit() -> Path | None:
    """The folder that holds bin/ptxas: the one that `install` made, or else the system's."""
    if (own := COMPILERS / "cuda" / "nvidia" / "cu13").is_dir():
        return own
    ptxas = shutil.which("ptxas")
    return Path(ptxas).resolve().parent.parent if ptxas else None


def missing(platform: str) -> str | None:
    """Why this platform cannot be compiled for, if it cannot."""
    if not is_offered(platform):
        return f"pip finds no compiler for {platform} here, so nothing is compiled for it"
    if not (COMPILERS / platform).is_dir() or (platform == "cuda" and not _toolkit()):
        return f"no compiler for {platform}: run `make compilers`"
    record, version = COMPILERS / platform / "installed.txt", importlib.metadata.version("jaxlib")
    if platform == "cuda" and record.exists() and f"=={version} " not in record.read_text():
        return f"the compiler for cuda is not that of jaxlib {version}: run `make compilers`"
    return None


def with_compiler(platform: str, script: str | Path, *arguments: Any) -> Iterator[dict[str, Any]]:
    """Each line of JSON that the script prints, in a process that has the platform's compiler."""
    paths = [str(COMPILERS / platform), str(Path(__file__).parent)]
    paths += os.environ.get("PYTHONPATH", "").split(os.pathsep)
    environment = os.environ | _OFFLINE | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    if platform == "cuda":
        environment["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={_toolkit()}"
    command = [*_without_network(), sys.executable, str(script), *map(str, arguments)]
    with _in_turn(platform), tempfile.TemporaryFile("w+") as errors:
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=errors
        ) as child:
            yield from map(json.loads, child.stdout or ())
        if child.returncode:
            errors.seek(0)
            raise RuntimeError(f"compiling for {platform} failed:\n{errors.read()[-3000:]}")


@contextlib.contextmanager
def _in_turn(platform: str) -> Iterator[None]:
    """libtpu refuses a second process, so those that are started here wait for each other."""
    import fcntl

    with (COMPILERS / platform / "turn.lock").open("w") as lock:
        if platform == "tpu":
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _without_network() -> list[str]:
    prefix = ["unshare", "-n"]
    allowed = (
        shutil.which("unshare")
        and not subprocess.run([*prefix, "true"], capture_output=True).returncode
    )
    return prefix if allowed else []


@functools.cache
def absent_device(platform: str) -> Any:
    """Only in a process that `with_compiler` has started."""
    from jaxrisk_kernels import compat

    if any(os.environ.get(name) != value for name, value in _OFFLINE.items()):
        raise RuntimeError("start this process with targets.with_compiler")
    if platform == "tpu":
        return compat.compile_only_device("tpu", "v5e:2x2")
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 minor: 0 }"
    )
    return compat.compile_only_device("cuda", "h100", target_config=description, topology="1x1x1")


def placed(arrays: Iterable[Any], platform: str) -> list[Any]:
    """The types of these arrays on the absent device, for which `jax.jit` then lowers."""
    import jax
    import numpy as np

    mesh = jax.sharding.Mesh(np.array([absent_device(platform)]), ("device",))
    there = jax.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return [
        jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=there, weak_type=each.weak_type)
        for each in map(jax.typeof, arrays)
    ]


class Program:
    """The text of a compiled program."""

    def __init__(self, text: str) -> None:
        blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
        self._bodies = {name: _INSTRUCTION.findall(body) for _, name, body in blocks}
        self._entry = next(name for entry, name, _ in blocks if entry)

    def launches(self, name: str | None = None) -> int:
        """In one run. A loop whose length depends on the data counts once; see `open_loops`."""
        total = 0
        for operation, rest in self._bodies[name or self._entry]:
            inner = [self.launches(callee) for callee in _callees(operation, rest)]
            if operation == "conditional":
                total += max(inner)
            elif inner:
                total += _trips(rest, 1) * sum(inner)
            else:
                total += operation not in _FREE
        return total

    def loop_lengths(self) -> list[int]:
        """The trips of each loop whose length is known."""
        loops = (rest for body in self._bodies.values() for name, rest in body if name == "while")
        return [trips for rest in loops if (trips := _trips(rest, 0))]

    def open_loops(self, name: str | None = None) -> Iterator[tuple[int, int]]:
        """For each loop whose length depends on the data: its depth, and the launches of a trip."""
        for operation, rest in self._bodies[name or self._entry]:
            callees = _callees(operation, rest)
            is_open = operation == "while" and not _trips(rest, 0)
            if is_open:
                yield 1, sum(map(self.launches, callees))
            for callee in callees:
                yield from ((depth + is_open, count) for depth, count in self.open_loops(callee))


def _callees(operation: str, rest: str) -> list[str]:
    if operation not in ("while", "call", "conditional"):
        return []
    named = re.findall(r"(?:condition|body|to_apply|_computations?)=(\{[^}]*\}|\S+)", rest)
    return re.findall(r"%([\w.\-]+)", " ".join(named))


def _trips(rest: str, unknown: int) -> int:
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
    return int(found[1]) if found else unknown


def loop_kernels(dump: Path) -> list[Path]:
    """The files in XLA's dump that hold the PTX of a loop over time."""
    entry = re.compile(r"\.entry (time_loop|\w*mosaic_gpu_kernel)")
    return [path for path in dump.glob("*.ptx") if entry.search(path.read_text())]


def _loop_instructions(ptx: Path) -> int:
    """The machine instructions in a kernel's loop, when it is not unrolled further."""
    source, code = ptx.with_suffix(".rolled"), ptx.with_suffix(".cubin")
    source.write_text(re.sub(r"(\.address_size 64\n)", r'\1.pragma "nounroll";\n', ptx.read_text()))
    subprocess.run([f"{_toolkit()}/bin/ptxas", "-arch=sm_90a", source, "-o", code], check=True)
    listing = subprocess.check_output([f"{_toolkit()}/bin/nvdisasm", "-c", code], text=True)
    return longest_loop(listing)


def longest_loop(listing: str) -> int:
    """The most instructions from a label to a later branch back to it, in nvdisasm's listing."""
    labels, count, longest = {}, 0, 0
    for line in listing.splitlines():
        if label := re.match(r"(\.L_x_\d+):", line):
            labels[label[1]] = count
        count += bool(re.match(r"\s+/\*[0-9a-f]{4,}\*/", line))
        if (branch := re.search(r"BRA.*\((\.L_x_\d+)\)", line)) and branch[1] in labels:
            longest = max(longest, count - labels[branch[1]])
    return longest


def kernel_facts(dump: Path) -> Sequence[dict[str, int]]:
    """Registers, spilled bytes and instructions for each date, of each kernel in XLA's dump."""
    facts = []
    for path in loop_kernels(dump):
        command = [f"{_toolkit()}/bin/ptxas", "-v", "-arch=sm_90a", str(path), "-o", os.devnull]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        facts.append(
            {
                "registers": max(map(int, re.findall(r"Used (\d+) registers", report))),
                "spilled": max(map(int, re.findall(r"(\d+) bytes spill stores", report))),
                "instructions": _loop_instructions(path),
            }
        )
    return facts


if __name__ == "__main__":
    if sys.argv[1:] != ["install"]:
        sys.exit(__doc__)
    install()
