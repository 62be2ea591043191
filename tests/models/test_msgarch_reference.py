"""Likelihoods, probabilities and forecasts at fixed parameters, against R's MSGARCH."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import once, reference, window_of

from jaxrisk.distributions import GED, Normal, Skewed, StudentT
from jaxrisk.models import EGARCH, GARCH, GJR, TGARCH, Switching, core
from jaxrisk.models.core import regime_paths

REFERENCE = reference("msgarch_fixed")


def build(case):
    def regime(p):
        kind = case["dist"]
        law = Normal() if "norm" in kind else (GED if "ged" in kind else StudentT)(p["nu"])
        law = Skewed(law, p["xi"]) if "xi" in p else law
        values = {"omega": p["alpha0"], "alpha": p["alpha1"], "beta": p["beta"]}
        if case["model"] == "sGARCH":
            return GARCH(law, **values)
        if case["model"] == "tGARCH":
            return TGARCH(law, gamma=p["alpha2"] - p["alpha1"], **values)
        return {"gjrGARCH": GJR, "eGARCH": EGARCH}[case["model"]](law, gamma=p["alpha2"], **values)

    regimes = [regime(p) for p in case["regimes"]]
    return Switching(regimes, case["P"]) if case["K"] > 1 else regimes[0]


@once
def results(model, window):
    law = model.predict(core.absorb(model, window)[0])
    filtered, smoothed, _ = regime_paths(model, window)
    var, es = law.tail_risk(jnp.array(REFERENCE["levels"]))
    x = jnp.array(REFERENCE["x"], float)
    return {
        "loglik_exact_moments": model.loglik(window),
        "filtered_last": filtered[-1],
        # Dates count from one, and the first only seeds the filter.
        "smoothed": smoothed[np.array(REFERENCE["smoothed_t"]) - 2],
        "vol_next": law.spread,
        "cdf_next": law.cdf(x),
        "pdf_next": law.pdf(x),
        "var_exact": var,
        "es_exact": es,
    }


def as_parameter(case):
    """Each case is a compilation, so the quick tests take each recursion and each law once."""
    name = f"{case['model']}-{case['dist']}-{case['K']}"
    quick = "sGARCH-norm-3 sGARCH-ged-1 gjrGARCH-std-2 gjrGARCH-sstd-1 eGARCH-sged-1 tGARCH-snorm-1"
    return pytest.param(case, id=name, marks=() if name in quick.split() else pytest.mark.slow)


@pytest.mark.parametrize("case", [as_parameter(case) for case in REFERENCE["cases"]])
def test_matches_msgarch(case, sp500, x64):
    found = results(build(case), window_of(sp500[-2500:], "unconditional"))
    for name, value in found.items():
        np.testing.assert_allclose(value, case[name], rtol=0, atol=1e-6, err_msg=name)
