"""Programs that one process keeps serve the next, and never stand in for other code."""

import json
import multiprocessing
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrisk
from jaxrisk import own_code
from jaxrisk.distributions import StudentT
from jaxrisk.inference.bayes.packing import packed, unpacked
from jaxrisk.models import GARCH, GJR, as_model
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime import compilation, program_store
from jaxrisk.runtime.identity import UnknownCode
from jaxrisk.runtime.program_names import fingerprint, library_code

PROGRAM = """
import json, jax, jaxrisk
jax.config.update("jax_compilation_cache_dir", "cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: lowered.append(fun_name) if "mlir" in event else None
)
loglik = jaxrisk.fit("ewma", jaxrisk.load("sp500")[-50:]).loglik
print(json.dumps([loglik, sum("kept" in name for name in lowered)]))
"""


def test_a_later_process_lowers_nothing_and_survives_damage(tmp_path):
    def run():
        command = [sys.executable, "-c", PROGRAM]
        return json.loads(subprocess.check_output(command, cwd=tmp_path))

    loglik, lowered = run()
    assert lowered > 0
    assert run() == [loglik, 0]
    for path in (tmp_path / "cache" / "programs").glob("code-*"):
        path.write_bytes(path.read_bytes()[:-40])
    # JAX's own cache now serves them, and what it loads must not be stored again.
    assert run() == run() == [loglik, lowered]


def test_loading_ahead_has_programs_ready_but_never_supplies_another(tmp_path, monkeypatch):
    monkeypatch.setattr(program_store, "directory", lambda: tmp_path)
    one, two = tmp_path / "code-one", tmp_path / "code-two"
    threads = []

    def deserialised(path):
        threads.append(threading.current_thread() is threading.main_thread())
        return path.name

    monkeypatch.setattr(program_store, "_deserialised", deserialised)
    for wanted, on_main_thread in ((one, True), (one, False), (two, True), (two, False)):
        with program_store.loading_ahead("a task"):
            assert program_store.load_executable(wanted) == wanted.name
        assert any(threads) == on_main_thread
        threads.clear()


def structure(model):
    return fingerprint(jax.tree.structure(ParameterSpace(model)))


def test_programs_that_differ_have_different_names():
    base = GJR(StudentT())
    names = ["gjr-std", "ms2-gjr-std", "gray2-gjr-std", "gjr-std+gpd", "gjr-std+gpd90", "gas-std"]
    models = [base, base.fix(nu=5), base.fix(beta=0.9), GARCH(StudentT()), *map(as_model, names)]
    assert len(set(map(structure, models))) == len(models)
    assert structure(base) == structure(GJR(StudentT()))
    assert len({fingerprint(value) for value in (1, 1.0, True, "1", np.ones(1), np.zeros(1))}) == 6


def test_settings_are_part_of_the_name(monkeypatch):
    names = {fingerprint()}
    with jax.enable_x64(True):
        names.add(fingerprint())
    monkeypatch.setenv("JAXRISK_FUSE_LOOPS", "other")
    assert len(names | {fingerprint()}) == 3


def test_a_user_s_code_gets_no_name():
    class Mine(GARCH):
        pass

    for part in (jax.tree.structure(Mine()), lambda x: x, os.environ):
        with pytest.raises(UnknownCode):
            fingerprint(part)


def test_source_that_changed_after_the_import_gets_no_name(monkeypatch):
    monkeypatch.setattr(own_code, "_IMPORTED", 0.0)
    with pytest.raises(UnknownCode):
        library_code()


def test_a_longer_sample_and_other_levels_and_horizons_need_no_new_program(sp500, monkeypatch):
    def answer(days, levels, horizons):
        fit = jaxrisk.fit("gjr-std", sp500[:days])
        return fit.summary(), fit.volatility, fit.forecast(levels, horizons)

    answer(997, 0.01, [1, 5])  # a length whose search no earlier test has set up
    monkeypatch.delattr(compilation, "_program_for")
    _, volatility, table = answer(1001, [0.025, 0.05, 0.1], [1, 2, 10])
    assert (volatility.notna().sum(), len(table)) == (1001, 9)


def test_a_stored_program_serves_every_device_of_a_later_process(tmp_path):
    program = (
        "import jax, jaxrisk; jax.config.update('jax_num_cpu_devices', 2);"
        "print(jaxrisk.backtest('ewma', jaxrisk.load('sp500')[-140:], 40).forecasts['var'].sum())"
    )
    environment = os.environ | {"JAXRISK_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=environment) for _ in range(2)
    )
    assert float(first) == float(second) < 0
    assert (tmp_path / "programs").stat().st_mode & 0o077 == 0


def in_a_new_process(program, cache, hash_seed):
    environment = os.environ | {"JAXRISK_CACHE_DIR": str(cache), "PYTHONHASHSEED": str(hash_seed)}
    return json.loads(subprocess.check_output([sys.executable, "-c", program], env=environment))


FACTORISING = """
import jax.numpy as jnp, numpy as np
from jaxrisk.runtime import compilation
compilation.fingerprint = lambda *parts: "a name, which code outside jaxrisk would not get"
if any(compilation.program_store.directory().iterdir()):
    del compilation._lowered
print(compilation.compiled(jnp.linalg.cholesky)(np.float32([[4, 2], [2, 10]])).tolist())
"""


def test_a_stored_program_can_call_lapack(tmp_path):
    for _ in range(2):
        assert in_a_new_process(FACTORISING, tmp_path, 0) == [[2, 0], [1, 3]]


WITH_PRIORS = """
import json, numpy as np, numpyro.distributions as dist, jaxrisk
priors = {"mu": dist.Normal(1.0, 0.25), "sigma": dist.Uniform(1.999, 2.001)}
fit = jaxrisk.fit("normal", np.tile([-2.0, 2.0], 32), "map", priors=priors)
print(json.dumps([fit.params["mu"], dist.Normal.gather_pytree_data_fields()]))
"""


def test_a_stored_program_reads_a_prior_rightly_however_numpyro_orders_its_fields(tmp_path):
    """The data and the prior are equally precise, so the mode is halfway between their means."""
    orders, files = set(), set()
    for hash_seed in (4, 14, 9):
        mode, order = in_a_new_process(WITH_PRIORS, tmp_path, hash_seed)
        assert mode == pytest.approx(0.5, abs=1e-3)
        orders.add(tuple(order))
        files.add(frozenset(tmp_path.glob("programs/*")))
    assert (len(orders), len(files)) == (2, 1)


EVERY_FAMILY = """
import json, warnings, pandas as pd, jaxrisk
warnings.simplefilter("ignore")
panel = pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq", "wti")}).dropna()
panel, y = panel[-400:], panel["sp500"][-400:]
fits = [
    jaxrisk.fit("ms2-fhmv1", panel, "em"),
    jaxrisk.fit("dcc", panel),
    jaxrisk.fit("dcc", panel, "composite"),
    jaxrisk.fit("ms2-gjr-sstd+gpd", y, "map"),
    jaxrisk.fit("garch-std", y, "smc"),
    jaxrisk.fit("garch-ged", y, jaxrisk.RAM(chains=4, draws=200)),
    jaxrisk.fit("gas-std", y),
    jaxrisk.fit("caviar", y),
]
tables = [fit.forecast() for fit in fits[:-1]]
tables.append(jaxrisk.backtest(["gjr-std@map", "gjr-std@pooled", "hs"], panel, 350).forecasts)
print(json.dumps([fit.params.tolist() for fit in fits] + [t["var"].tolist() for t in tables]))
"""


@pytest.mark.slow
def test_stored_programs_of_every_family_give_the_same_numbers_in_later_processes(tmp_path):
    first, *later = (in_a_new_process(EVERY_FAMILY, tmp_path, seed) for seed in (4, 14, 9, 2))
    assert later == [first] * 3


class OwnPrior(dist.Normal):
    pass


@pytest.mark.parametrize(
    "prior",
    [
        dist.Gamma(2.0, 0.1),
        dist.LogNormal(0.2, 0.3),
        dist.TruncatedNormal(0.2, 0.3, low=0.1, high=2.0),
        dist.Normal(0.2, 0.3).expand([2]).mask(True),
        dist.MixtureGeneral(dist.Categorical(np.array([0.3, 0.7])), [dist.Normal(), dist.Cauchy()]),
        dist.ImproperUniform(dist.constraints.positive, (), ()),
        OwnPrior(0.2, 0.3),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_prior_is_the_same_after_packing_and_has_no_name_before(prior):
    np.testing.assert_array_equal(unpacked(packed(prior)).log_prob(0.7), prior.log_prob(0.7))
    with pytest.raises(UnknownCode):
        fingerprint(jax.tree.structure(prior))


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(program_store, "MOST_BYTES", 25)
    for used, name in enumerate("bac"):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, used))
    program_store._trim(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_after_jax_has_started_gets_an_error(sp500):
    jaxrisk.fit("ewma", sp500[-50:])
    with multiprocessing.get_context("fork").Pool(1) as pool:
        answer = pool.apply_async(jaxrisk.fit, ("ewma", sp500.to_numpy()[-50:]))
        with pytest.raises(RuntimeError, match="spawn"):
            answer.get(60)


def test_programs_that_read_different_arguments_are_kept_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(program_store, "directory", lambda: tmp_path)
    arguments = np.float32(2), np.float32(3)
    first = compilation.compiled(lambda a, b: 10 * a)(*arguments)
    assert list(tmp_path.glob("code-*"))
    assert (first, compilation.compiled(lambda a, b: 10 * b)(*arguments)) == (20, 30)


CROWDING = """
import numpy as np
from jaxrisk.runtime import compilation, mappings
double = compilation.compiled(lambda a: 2 * a)
for size in range(2, 22):
    double(np.ones(size))
crowded = mappings.share_in_use()
mappings.MOST_SHARE, mappings._CHECK_EVERY = 0, 1
assert double(np.ones(1)) == 2
assert mappings.share_in_use() < crowded
assert double(np.ones(2)).tolist() == [2, 2]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_programs_are_let_go_before_their_mappings_run_out():
    """In a process of its own, so that other tests keep their programs."""
    subprocess.run([sys.executable, "-c", CROWDING], check=True)
