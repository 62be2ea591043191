"""What a first fit, its summary and a forecast cost, in processor time, imports apart.

    python benchmarks/first_answer.py

"Next day" is a new process with a longer sample and other levels, after the cold one has run.
"In a loop" is one of many fits of gjr-std on 1,000 days, once the search is compiled.
"""

import json
import os
import sys
import tempfile
import time

from common import cold_arch_seconds, hardware, in_arch_fits, in_child, pin, record

MODEL = "egarch-sstd"


def answer(cache: str, days: int, level: float) -> dict[str, float]:
    os.environ["JAXRISK_CACHE_DIR"] = cache
    import jaxrisk

    fit, returns = jaxrisk.fit, jaxrisk.load("sp500")[:days]
    started = time.process_time()
    fitted = fit(MODEL, returns)
    str(fitted.summary())
    fitted.forecast(levels=[level, 2 * level])
    return {"seconds": time.process_time() - started}


def in_a_loop() -> dict[str, float]:
    import jaxrisk

    returns = jaxrisk.load("sp500")
    windows = [returns[start : start + 1000] for start in range(0, len(returns) - 1000, 20)]

    def loop() -> list:
        return [jaxrisk.fit("gjr-std", window).loglik for window in windows]

    loop()
    _, seconds, arch_fits = in_arch_fits(loop)
    return {"seconds": seconds / len(windows), "cold arch fits": arch_fits / len(windows)}


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(answer(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))))
        sys.exit()
    pin()
    print(f"{MODEL}; {hardware()}")
    with tempfile.TemporaryDirectory() as cache:
        for name, days, level in (("cold", 1000, 0.01), ("next day", 1001, 0.025)):
            before = cold_arch_seconds()
            seconds = in_child(__file__, [cache, days, level])["seconds"]
            arch_fits = 2 * seconds / (before + cold_arch_seconds())
            record("first answer", {"start": name, "seconds": seconds, "cold arch fits": arch_fits})
    record("first answer", {"start": "in a loop"} | in_a_loop())
