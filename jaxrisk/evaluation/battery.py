"""Every statistic of one backtest, as a row of the summary."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jaxrisk.errors import check_count
from jaxrisk.evaluation.basel import YEAR, zones
from jaxrisk.evaluation.coverage import coverage_tests
from jaxrisk.evaluation.durations import duration_test, first_failure_test
from jaxrisk.evaluation.dynamic_quantile import dq_test
from jaxrisk.evaluation.es_regression import es_regression_tests
from jaxrisk.evaluation.joint import joint_p, smallest_p
from jaxrisk.evaluation.losses import fz0_loss, quantile_loss
from jaxrisk.evaluation.pit import pit_tests
from jaxrisk.evaluation.sample import SIGNIFICANCE, Columns, Row, Samples, as_rows
from jaxrisk.evaluation.shortfall import (
    acerbi_szekely_tests,
    mcneil_frey_bootstrap,
    mcneil_frey_test,
    nolde_ziegel_tests,
)
from jaxrisk.evaluation.verdict import unreliable_p_values, verdict
from jaxrisk.segments import Segments

# Each test's columns, headed by the p-value that picks the subsample whose statistics are shown.
TESTS = {
    "uc_p": ["uc_stat", "uc_p", "uc_exact_p"],
    "ind_p": ["ind_stat", "ind_p", "ind_exact_p"],
    "cc_p": ["cc_stat", "cc_p", "cc_exact_p"],
    "dq_p": ["dq_stat", "dq_p", "dq_sim_p"],
    "duration_sim_p": ["duration_shape", "duration_stat", "duration_sim_p"],
    "tuff_exact_p": ["tuff_stat", "tuff_exact_p"],
    "mf_p": ["mf_stat", "mf_p"],
    "z1_p": ["z1_stat", "z1_p"],
    "z2_p": ["z2_stat", "z2_p"],
    "de_uc_sim_p": ["de_uc_stat", "de_uc_sim_p"],
    "de_ind_sim_p": ["de_ind_stat", "de_ind_sim_p"],
    "tail_risk_sim_p": ["tail_risk_stat", "tail_risk_sim_p"],
    "ks_p": ["ks_stat", "ks_p"],
    "berkowitz_p": ["berkowitz_stat", "berkowitz_p"],
}
# These are slow, or reject too often at the usual sample sizes.
FURTHER_TESTS = {
    "duration_p": ["duration_p"],
    "mf_boot_p": ["mf_boot_p"],
    "nz_p": ["nz_stat", "nz_p", "nz_onesided_p"],
    "nz_general_p": ["nz_general_p", "nz_general_onesided_p"],
    "esr_strict_p": ["esr_strict_p", "esr_auxiliary_p", "esr_intercept_p"],
}
LEADING = {
    "n": 0,
    "hits": 0,
    "violation_ratio": np.nan,
    "verdict": "too short",
    "reason": "",
    "verdict_p": np.nan,
    "quantile_loss": np.nan,
    "fz0": np.nan,
    "basel_zone": "",
}
TRAILING = {
    "first_hit": np.nan,
    "mean_exceedance": np.nan,
    "max_exceedance": np.nan,
    "var_volatility": np.nan,
    "basel_recent_hits": np.nan,
    "basel_multiplier": np.nan,
    "capital_charge": np.nan,
    "es_n": 0,
    "short_sample": False,
    "unreliable": "",
}


@dataclasses.dataclass(frozen=True)
class Battery:
    """Which tests to run, and how."""

    full: bool = False
    dq_lags: int = 4
    dq_squared_return: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("dq_lags", self.dq_lags, 1, 50)
        check_count("seed", self.seed, 0)

    @property
    def tests(self) -> dict[str, list[str]]:
        return TESTS | FURTHER_TESTS if self.full else TESTS

    @functools.cached_property
    def _shown(self) -> set[str]:
        return set(itertools.chain(*self.tests.values()))

    def blank_row(self) -> Row:
        """Every column, in order, as it is for a backtest of no days."""
        return LEADING | dict.fromkeys(itertools.chain(*self.tests.values()), np.nan) | TRAILING

    def rows(self, samples: Samples, horizon: int) -> list[Row]:
        """A row for each sample, which depends on that sample alone."""
        filled = samples.n > 0
        found = iter(self._rows(samples.only(filled), horizon) if filled.any() else ())
        return [next(found) if has_days else self.blank_row() for has_days in filled]

    def _rows(self, samples: Samples, horizon: int) -> Iterator[Row]:
        # Forecasts `horizon` days apart do not overlap.
        level, parts = samples.level, Segments(np.minimum(samples.n, horizon))
        subsamples = samples.subsamples(horizon) if horizon > 1 else samples
        tests = self._tests(subsamples, SIGNIFICANCE / parts.spread(parts.sizes))
        described, blank = _description(samples, horizon), self.blank_row()
        described["basel_zone"] = zones(subsamples.hits.counts, subsamples.n, level)[parts.starts]
        for description, own in zip(as_rows(described), parts.slices, strict=True):
            results = tests[own]
            row = blank | description | self._combined(results)
            unreliable = unreliable_p_values(row, results, level, self.dq_lags)
            row["unreliable"] = " ".join(unreliable)
            # More data would not mend the duration test.
            row["short_sample"] = any(name != "duration_p" for name in unreliable)
            joint = len(results) * joint_p(level, min(results, key=smallest_p))
            yield row | verdict(row, joint, row["n"] * level / horizon)

    def _tests(self, samples: Samples, significance: np.ndarray) -> list[Row]:
        """The tests on forecasts that do not overlap. One that cannot be run is NaN or absent."""
        found = {"n": samples.n} | coverage_tests(samples, significance)
        found |= dq_test(samples, self.dq_lags, self.dq_squared_return)
        found |= duration_test(samples) | first_failure_test(samples) | pit_tests(samples)
        samples = samples.with_es
        for test in (mcneil_frey_test, acerbi_szekely_tests):
            found |= samples.tested_if(samples.n > 0, test)
        rows = as_rows(found)
        for row, sample in zip(rows, samples, strict=True) if self.full else ():
            if sample.n.item():
                row |= mcneil_frey_bootstrap(sample, self.seed) | nolde_ziegel_tests(sample)
                row |= es_regression_tests(sample)
        return rows

    def _combined(self, results: list[Row]) -> Row:
        """Bonferroni's bound over the subsamples (Diebold, Gunther and Tay 1998)."""
        if len(results) == 1:
            return {name: float(results[0][name]) for name in self._shown & results[0].keys()}
        row: Row = {}
        for leading_p, columns in self.tests.items():
            ran = [result for result in results if not np.isnan(result.get(leading_p, np.nan))]
            if not ran:
                continue
            worst = min(ran, key=lambda result: result[leading_p])
            for name in columns:
                if name.endswith("_p"):
                    smallest = np.fmin.reduce([result[name] for result in ran])
                    row[name] = float(np.minimum(len(results) * smallest, 1.0))
                else:
                    row[name] = float(worst[name])
        return row


def _description(samples: Samples, horizon: int) -> Columns:
    y, q, level, days = samples.realized, samples.var, samples.level, samples.days
    n, hits, hit = samples.n, samples.hits, np.flatnonzero(samples.hit)
    exceedance = q[hit] - y[hit]
    columns = {
        "n": n,
        "hits": hits.counts,
        "violation_ratio": hits.counts / (level * n),
        "quantile_loss": days.mean(quantile_loss(y, q, level)),
        "fz0": days.mean(fz0_loss(y, q, samples.es, level)),
        "var_volatility": np.sqrt(days.sum(days.centred(q) ** 2) / np.where(n > 1, n - 1, np.nan)),
        "es_n": samples.with_es.n,
        "first_hit": hits.first_day,
        "mean_exceedance": hits.segments.mean(exceedance),
        "max_exceedance": hits.segments.reduce(np.maximum, exceedance),
    }
    # Basel counts the hits of one-day forecasts only.
    if horizon == 1:
        columns["basel_recent_hits"] = hits.total(hits.days_left < YEAR).astype(float)
    return columns
