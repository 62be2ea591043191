"""A fit by sequential Monte Carlo."""

import dataclasses
import functools
import math
from typing import Any

import pandas as pd

from jaxrisk.inference.bayes import diagnostics
from jaxrisk.inference.bayes.result import LEAST_ESS, BayesianFit, judged
from jaxrisk.inference.results.writing import plain
from jaxrisk.inference.smc.evidence import Evidence

EVIDENCE_ERROR_LIMIT = 0.25


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SMCFit(BayesianFit):
    """A `BayesianFit` by `SMC`. Each "chain" of its draws is an independent group of particles.

    Attributes:
        log_evidence: The log of the likelihood's mean over the prior, which integrates to one.
        log_evidence_se: Its Monte Carlo standard error, from the spread between the groups.

    Example:
        >>> fit = jaxrisk.fit("normal", jaxrisk.load("sp500")[-40:], "smc")
        >>> fit.log_evidence < fit.loglik, fit.log_evidence_se < 0.25
        (True, True)
    """

    log_evidence: float
    log_evidence_se: float

    @functools.cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The posterior's summary, with errors and effective sizes from the groups' spread."""
        return diagnostics.posterior_table(
            self._by_chain(self.draws), list(self.draws), self.interval, diagnostics.group_ess
        )

    @property
    def converged(self) -> bool:
        return self.log_evidence_se <= EVIDENCE_ERROR_LIMIT and self.ess_min >= LEAST_ESS

    def _complaint(self) -> str:
        return (
            f"the groups of particles disagree (least ESS {self.ess_min:.0f}, where {LEAST_ESS} "
            f"are wanted; error of the log evidence {self.log_evidence_se:.2f}, where "
            f"{EVIDENCE_ERROR_LIMIT} is allowed). Raise `particles` or `moves`, or use a model "
            "with fewer parameters"
        )

    def _facts(self) -> dict[str, str]:
        groups, members = self.draws.index.levshape
        return super()._facts() | {
            "draws": f"{groups} groups of {members:,} particles; acceptance rate "
            f"{self.acceptance_rate:.2f}",
            "log evidence": f"{self.log_evidence:.2f} (standard error {self.log_evidence_se:.2f})",
        }

    def _evidence(self) -> dict[str, float]:
        return {"log_evidence": self.log_evidence, "log_evidence_se": self.log_evidence_se}

    def criteria(self) -> dict[str, float]:
        return super().criteria() | self._evidence()

    def record(self) -> dict[str, Any]:
        return super().record() | self._evidence()

    def _stored(self) -> dict[str, Any]:
        evidence = {"log": plain(self.log_evidence), "error": plain(self.log_evidence_se)}
        return super()._stored() | {"evidence": evidence}


def with_evidence(fit: BayesianFit, evidence: Evidence) -> SMCFit:
    """Add the evidence to a fit, and then judge its status."""
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    if math.isnan(evidence.log):
        fields["status"] = "failed"
    return judged(SMCFit(**fields, log_evidence=evidence.log, log_evidence_se=evidence.error))
