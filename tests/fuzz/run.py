"""Fuzz the parsers: `python tests/fuzz/run.py [--seconds N] [TARGET ...]`, or `make fuzz`.

Anything but a result or an `InputError` is a fault. Each distinct one is kept with its input and
traceback in `build/fuzz/TARGET/`, and the search goes on. The next run begins with those inputs.
"""

import argparse
import hashlib
import re
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

from targets import TARGETS

FOLDER = Path(__file__).resolve().parents[2] / "build" / "fuzz"
# Coverage of these guides the search. Tracing the models as well would only slow it.
PARSERS = ("jaxrisk.data", "jaxrisk.cli", "jaxrisk.inference.storage", ".names", ".tails")


def search(name, seconds):
    """In the current folder. The fuzzer ends the process."""
    import atheris

    from jaxrisk.errors import InputError

    target = TARGETS[name]
    warnings.simplefilter("ignore")

    def attempt(data):
        try:
            target.parse(data)
        except InputError:
            pass
        except BaseException as fault:  # a panic in a Rust reader is no Exception
            if isinstance(fault, KeyboardInterrupt):
                raise
            keep(fault, data)

    for number, seed in enumerate(target.seeds()):
        Path("corpus", f"seed-{number}").write_bytes(seed)
        if number < 100:
            attempt(seed)  # imports what the parser needs
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("jaxrisk") and any(part in module_name for part in PARSERS):
            for function in vars(module).values():
                function = getattr(function, "__wrapped__", function)
                if hasattr(function, "__code__") and function.__module__ == module_name:
                    atheris.instrument_func(function)
    limits = [f"-max_total_time={seconds}", "-timeout=60", "-rss_limit_mb=4000", "-max_len=10000"]
    atheris.Setup([sys.argv[0], "corpus", "-print_final_stats=1", *limits], attempt)
    atheris.Fuzz()


def keep(fault, data):
    """Faults are the same if they have one type and come from one line of jaxrisk."""
    frames = traceback.extract_tb(fault.__traceback__)
    last = [frame for frame in frames if "jaxrisk" in Path(frame.filename).parts][-1:] or frames
    place = f"{type(fault).__name__}-{Path(last[-1].filename).stem}-{last[-1].lineno}"
    if not (report := Path(f"fault-{place}.txt")).exists():
        shown = "".join(traceback.format_exception(fault))
        report.write_text(f"{data!r}\n\n{shown}", errors="backslashreplace")
        Path("corpus", hashlib.sha1(data).hexdigest()).write_bytes(data)


def passes(name, seconds):
    folder = FOLDER / name
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    for old in folder.glob("fault-*"):
        old.unlink()
    command = [sys.executable, Path(__file__).resolve(), "--here", f"--seconds={seconds}", name]
    with open(log := folder / "log.txt", "wb") as stream:
        ended = subprocess.run(command, cwd=folder, stdout=stream, stderr=stream)
    faults = sorted(folder.glob("fault-*")) + [log] * (ended.returncode != 0)
    tried = re.findall(rb"number_of_executed_units: (\d+)", log.read_bytes()) or [0]
    print(
        f"{name}: {int(tried[-1]):,} inputs, {len(faults)} faults", *faults, sep="\n  ", flush=True
    )
    return not faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=120, help="for each target")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.targets) - set(TARGETS):
        parser.error(f"unknown target {min(unknown)!r}")
    if args.here:
        search(args.targets[0], args.seconds)
    sys.exit(not all([passes(name, args.seconds) for name in args.targets or TARGETS]))
