"""Which p-values can be trusted at a sample's size, and the verdict that rests on those."""

import math

import pandas as pd

from jaxrisk.evaluation.coverage import DEGREES
from jaxrisk.evaluation.joint import COMBINED
from jaxrisk.evaluation.sample import SIGNIFICANCE, Row

# A p-value is unreliable if, at 5%, it rejects more than this share of correct models.
LARGEST_SIZE = 0.07
FEWEST_EXPECTED_HITS = 2

# Where no exact size is known, these limits come from tests/evaluation/test_size_and_power.py.
HITS_NEEDED = {
    "mf_p": 2.5,
    "mf_boot_p": 10,
    "nz_p": 250,
    "nz_onesided_p": 25,
    "nz_general_p": 100,
    "nz_general_onesided_p": 25,
    "esr_strict_p": 400,
    "esr_auxiliary_p": 400,
    "esr_intercept_p": 200,
}
DQ_CONSECUTIVE_HITS_NEEDED = 1.0
BERKOWITZ_DAYS_NEEDED = 50
# The duration test fits a continuous law to whole days, and that bias grows with the sample.
DURATION_HITS_NEEDED = 25
DURATION_LARGEST_BIAS = 0.02

# The columns that a terminal or a notebook shows: the verdict, and the p-values that it rests on.
OVERVIEW = ["n", "hits", "violation_ratio", *COMBINED, "verdict_p", "verdict", "reason"]
OVERVIEW += ["quantile_loss", "fz0", "basel_light", "flagged"]

REASONS = {
    "cc_exact_p": "clustered hits",
    "dq_sim_p": "predictable hits",
    "z1_p": "ES too mild",
}


def unreliable_p_values(row: Row, subsamples: list[Row], level: float, dq_lags: int) -> list[str]:
    """The p-values of `row` that reject correct models too often at this length and level."""
    parts, lengths = len(subsamples), [tests["n"] for tests in subsamples]
    doubtful = {
        f"{test}_p": parts * max(tests[f"{test}_size"] for tests in subsamples) > LARGEST_SIZE
        for test in DEGREES
    }
    # Bonferroni's bound looks further into the tail, where an approximation needs more data.
    days = min(lengths) / math.sqrt(parts)
    es_days = days * row["es_n"] / row["n"]
    doubtful["dq_p"] = days * level**2 < DQ_CONSECUTIVE_HITS_NEEDED * max(
        1, dq_lags / 4
    ) * math.sqrt(parts)
    doubtful["berkowitz_p"] = days < BERKOWITZ_DAYS_NEEDED
    doubtful["duration_p"] = (
        days * level < DURATION_HITS_NEEDED or max(lengths) * level**3 > DURATION_LARGEST_BIAS
    )
    doubtful |= {name: es_days * level < needed for name, needed in HITS_NEEDED.items()}
    return [name for name in row if doubtful.get(name) and not math.isnan(row[name])]


def verdict(row: Row, joint_p: float, expected_hits: float) -> Row:
    """Fails a model if the exact and simulated tests together reject it at 5%."""
    p_values = {name: row[name] for name in COMBINED if not math.isnan(row[name])}
    least = min(p_values.values())
    # Bonferroni's bound holds too, and reaches below the smallest p-value that draws can give.
    combined = min(1.0, max(joint_p, least), len(p_values) * least)
    if combined > SIGNIFICANCE:
        # With so few hits expected, a bad model would pass too.
        passed = "pass" if expected_hits >= FEWEST_EXPECTED_HITS else "too short"
        return {"verdict": passed, "reason": "", "verdict_p": combined}
    penalty = combined / least if least else len(p_values)
    failed = [name for name, p in p_values.items() if p == least or penalty * p <= SIGNIFICANCE]
    reasons = []
    if failed != ["z1_p"]:
        # The joint tests also react to a wrong number of hits, so the parts name the cause.
        if row["uc_exact_p"] <= SIGNIFICANCE:
            reasons.append("too many hits" if row["violation_ratio"] > 1 else "too few hits")
        if row["ind_exact_p"] <= SIGNIFICANCE:
            reasons.append(REASONS["cc_exact_p"])
        reasons = reasons or [REASONS["dq_sim_p"]]
    if "z1_p" in failed:
        reasons.append(REASONS["z1_p"])
    return {"verdict": "fail", "reason": ", ".join(reasons), "verdict_p": combined}


def short_sample_note(summary: pd.DataFrame) -> str | None:
    """One sentence on the unreliable p-values of a summary, if it has any."""
    listed = [names.split() for names in summary["unreliable"].dropna() if names]
    if not listed:
        return None
    names = dict.fromkeys(name for names in listed for name in names)
    short = ", ".join(name for name in names if name != "duration_p")
    causes = [f"the sample is too short for the asymptotic {short} to be reliable"] if short else []
    if "duration_p" in names:
        causes.append("duration_p rejects too often at this length and level")
    where = f"in {len(listed)} of {len(summary)} backtests " if len(summary) > 1 else ""
    return (
        f"{where}{', and '.join(causes)}; "
        "use the verdict, or the p-values that end in _exact_p or _sim_p"
    )
