"""What release 0.2.0 (commit 62ae27f) offered beyond release 0.1.0, and programs that use it.

That release wrote tests/released/0.2.0/, and the samples in tests/stored/ that are named here.
Never regenerate them: a difference is a broken promise, or a corrected result with its own test.
"""

import dataclasses
import importlib
import warnings

import jax.numpy as jnp
import numpy as np
import released_support as released

import jaxrisk
from jaxrisk.distributions import Law, LocationScale, Normal
from jaxrisk.models import GARCH, FittedByLoss, Model, ReadsInputs, Switching, TailForecast
from jaxrisk.parameters import Constraint, Interval, param

COMMANDS = [*released.COMMANDS, "forecast"]
WINDOW, STORED_DAYS, ALL_DAYS = 250, 255, 262


class NGARCH(Model):
    law: Law = Normal()
    omega: float = param(0.03, Interval(1e-6, 2.0, unit=2, bend=6))
    shift: float = param(0.5, Interval(-4.0, 4.0))
    alpha: float = param(0.07, Interval(0.0, lambda m, window: 0.999 / (1 + m.shift**2)))
    beta: float = param(
        0.88, Interval(0.0, lambda m, window: 0.9999 - m.alpha * (1 + m.shift**2), bend=-3)
    )

    def init(self, window):
        return window.mean_square

    def predict(self, variance):
        return LocationScale(self.law, 0.0, jnp.sqrt(variance))

    def update(self, variance, y):
        news = (y - self.shift * jnp.sqrt(variance)) ** 2
        return self.omega + self.alpha * news + self.beta * variance


class NGARCHX(ReadsInputs, NGARCH):
    delta: float = param(0.02, Interval(0.0, 1.0))

    def update(self, variance, y, x):
        return NGARCH.update(self, variance, y) + self.delta * x["range"]


class MovingQuantile(FittedByLoss):
    weight: float = param(0.2, Interval(0.0, 2.0))
    decay: float = param(0.9, Interval(0.0, 0.999))

    def init(self, window):
        return -2 * window.scale

    def predict(self, var):
        return TailForecast(var)

    def update(self, var, y):
        return self.decay * var - self.weight * jnp.abs(y)


class Logistic(Law):
    def logpdf(self, x):
        scale = np.sqrt(3) / np.pi
        return -2 * jnp.logaddexp(x / (2 * scale), -x / (2 * scale)) - np.log(scale)


@dataclasses.dataclass(frozen=True)
class Percent(Constraint):
    def decode(self, u, shape, context):
        return 100 * u.reshape(shape), u.size * np.log(100)

    def encode(self, value, context):
        return value.ravel() / 100


class Smoothed(Model):
    """A user's model with a constraint, a name and a simulation of its own."""

    kept: float = param(94.0, Percent())

    def init(self, window):
        return window.mean_square

    def predict(self, variance):
        return LocationScale(Normal(), 0.0, jnp.sqrt(variance))

    def update(self, variance, y):
        return 0.01 + (self.kept * variance + (100 - self.kept) * y**2) / 100

    def sample_paths(self, state, key, steps, paths):
        return 2 * super().sample_paths(state, key, steps, paths)

    def default_name(self):
        return "smoothed-by-percent"


@dataclasses.dataclass(frozen=True)
class Delegating(jaxrisk.Method):
    """A user's method, which hands its work to one of the library's."""

    name = "delegating"
    starts: int = 2

    def estimator(self, model, workload):
        return jaxrisk.MLE(starts=self.starts).estimator(model, workload)

    def fit(self, model, sample, devices):
        return jaxrisk.MLE(starts=self.starts).fit(model, sample, devices)


def one(days=600):
    return jaxrisk.load("sp500")[-600:][:days]


def pair(days=600):
    return one(days).to_frame().join(jaxrisk.load("nasdaq"))


def with_gaps(days=600):
    table = pair(days).join(jaxrisk.load("wti"))
    table.iloc[:40, 1] = table.iloc[100:103, 0] = np.nan
    return table


def without_gaps(days=600):
    return with_gaps(days).dropna()


def panel(days=600):
    return dict(pair(days).items())


def ranges():
    return {"inputs": jaxrisk.read_inputs("sp500", "range")}


def map_prior():
    import numpyro.distributions as dist

    return {"method": jaxrisk.MAP(priors={"nu": dist.Gamma(40.0, 4.0)})}


SHORT_CHAINS = {"chains": 2, "draws": 200, "warmup": 300}
# A case is a model, its data, and the other arguments or a function that gives them.
FITS = {
    **{
        name: (name, one, {})
        for name in (
            "aparch-norm",
            "igarch-skewt",
            "cgarch-norm",
            "figarch-norm",
            "garch21-jsu",
            "inmean-garch-norm",
            "garch-norm+fhs",
            "caviar",
            "gas-fz",
            "garch-fz",
        )
    },
    **{
        name: (name, one, ranges)
        for name in ("arx1-garchx-norm", "realgarch-norm", "har-norm", "msx2-garch-norm")
    },
    **{
        name: (name, pair, {})
        for name in ("copula-t-garch-norm", "copula-clayton-ewma", "dcc-garch-norm", "factor1")
    },
    **{name: (name, with_gaps, {}) for name in ("dcc-garch-norm@composite", "fhs-garch-norm")},
    **{
        f"{name} without gaps": (name, without_gaps, {})
        for name in ("dcc-garch-norm@composite", "fhs-garch-norm")
    },
    "pooled": ("garch-norm@pooled", panel, {}),
    "neural": ("neural@pooled", panel, {}),
    "em": ("ms2-garch-norm", one, {"method": "em"}),
    "map": ("garch-std", one, map_prior),
    "bootstrap": ("garch-norm", one, {"bootstrap": 50}),
    "smc": ("garch-norm", one, {"method": "smc"}),
    "ram": ("garch-norm", one, {"method": "ram"}),
    "nuts": ("garch-norm", one, {"method": "nuts", **SHORT_CHAINS}),
    "own model": (NGARCH(), one, {}),
    "own regimes": (Switching([NGARCH().fix(shift=1.0), NGARCH().fix(shift=1.0)]), one, {}),
    "own inputs": (NGARCHX(), one, ranges),
    "own loss": (MovingQuantile(level=0.05), one, {}),
    "own law": (GARCH(Logistic()), one, {}),
    "own constraint": (Smoothed(), one, {}),
    "own method": ("garch-norm", one, {"method": Delegating()}),
}
RUNS = {
    "run-2-composite": ("dcc-garch-norm@composite", with_gaps, {"contributions": True}),
    "run-2-fhs": ("fhs-garch-norm", with_gaps, {}),
    "run-2-copula": ("copula-t-garch-norm", pair, {}),
    "run-2-pooled": ("garch-norm@pooled", panel, {"pool_every": 8}),
    "run-2-smc": ("garch-norm", one, {"method": "smc", "particles": 256}),
    "run-2-ram": ("garch-norm", one, {"method": "ram", **SHORT_CHAINS, "draws": 50}),
    "run-2-factor": ("ms2-factor1", pair, {}),
    "run-2-map": ("garch-std", one, map_prior),
    "run-2-own": (NGARCH(), one, {"method": Delegating()}),
}
SAVED_FITS = {
    "fit-2-copula": FITS["copula-t-garch-norm"],
    "fit-2-composite": FITS["dcc-garch-norm@composite"],
    "fit-2-posterior": ("garch-norm", one, {"method": "smc", "particles": 256}),
    "fit-2-own": FITS["own model"],
}


def _called(verb, case, days, **more):
    model, data, options = case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxrisk.JaxriskWarning)
        return verb(model, data(days), **(options() if callable(options) else options), **more)


def fitted(case):
    return _called(jaxrisk.fit, case, 600)


def backtest(case, days, out=None):
    """The stored days end inside the second chain, which a resumed run must take up."""
    settings = {"window": WINDOW, "chain_length": 4, "paths": 2000, "out": out}
    return _called(jaxrisk.backtest, case, days, **settings)


def numbers(fit):
    """The estimates and forecasts of a fit, or of the last series of a pooled one."""
    if isinstance(fit, jaxrisk.PooledFit):
        return numbers(fit["nasdaq"]) | {"class": "PooledFit", "loglik": fit.loglik}
    if isinstance(fit.model, FittedByLoss) or np.isnan(fit.loglik):
        forecast = fit.forecast(levels=[0.05], paths=2000)
    else:
        forecast = fit.forecast(horizons=(1,) if fit.inputs is not None else (1, 3), paths=2000)
    found = {
        "class": type(fit).__name__,
        "name": fit.model.name,
        "method": fit.method,
        "status": fit.status,
        "loglik": fit.loglik,
        "params": fit.params.to_dict(),
        "columns": list(forecast),
        "forecast": forecast.filter(regex="^(var|es)").to_dict("list"),
    }
    if isinstance(fit, jaxrisk.BayesianFit):
        found["spread"] = fit.std_errors().to_dict()
    return found


def settings_of_methods():
    """A method's signature hides its settings, which are the fields of a dataclass."""
    kinds = [getattr(jaxrisk, name) for name in jaxrisk.__all__]
    methods = [k for k in kinds if isinstance(k, type) and issubclass(k, jaxrisk.Method)]
    return {kind.__name__: released.arguments(kind.__init__) for kind in methods}


def public_classes():
    modules = [importlib.import_module(f"jaxrisk{package}") for package in released.PACKAGES]
    items = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: item for name, item in items.items() if isinstance(item, type)}


def model_objects():
    """A stored run knows each of these by a hash of its form."""
    from jaxrisk import models

    names = ["aparch-jsu", "figarch-skewt", "inmean-cgarch-norm", "caviar", "gas-fz", "neural"]
    names += ["msx2-garchx-norm", "realgarch-norm", "har-norm", "ms2-factor1", "gas-copula-t"]
    return [
        *(models.as_model(name).named("mine") for name in names),
        models.FilteredSimulation("gjr-std").named("mine"),
        NGARCH(),
        NGARCHX(),
        MovingQuantile(),
        GARCH(Logistic()),
        Smoothed(),
    ]
