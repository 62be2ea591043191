"""Effective draws for each second on one core, on the last 1,500 returns of the S&P 500.

The time is that of the whole `fit`: the search for modes, warm-up, draws and diagnostics.
Compilation is apart.

    python benchmarks/sampling.py [--model M]... [--method M]...
"""

import argparse
import functools

from common import hardware, in_arch_fits, pin, record, sp500

# A run with almost no steps compiles nearly all that a full one needs.
WARM_UPS = {
    "ram": {"draws": 32, "warmup": 0, "thin": 1},
    "nuts": {"draws": 25, "warmup": 0, "thin": 1},
    "smc": {"moves": 2},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", action="append")
    parser.add_argument("--method", action="append")
    args = parser.parse_args()
    pin()
    import jaxrisk

    y = sp500()[-1500:]
    print(hardware())
    for model in args.model or ["gjr-std", "ms2-gjr-std"]:
        for method in args.method or WARM_UPS:
            work = functools.partial(jaxrisk.fit, model, y, method)
            work(**WARM_UPS[method])
            fit, seconds, arch_fits = in_arch_fits(work)
            row = {"model": model, "method": method, "status": fit.status, "seconds": seconds}
            draws = {"least ESS": fit.ess_min, "ESS a second": fit.ess_min / seconds}
            record("samplers", row | {"cold arch fits": arch_fits} | draws)


if __name__ == "__main__":
    main()
