"""Match a backtest with the run that its directory holds: refuse another, and keep what stands."""

import contextlib
import json
import shutil
from pathlib import Path
from typing import NamedTuple

from jaxrisk.errors import InputError
from jaxrisk.inference.method import Method
from jaxrisk.models import core
from jaxrisk.rolling import changes, record, replay, sameness
from jaxrisk.rolling.changes import Changes
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.plan import Estimation
from jaxrisk.rolling.planning import Plan
from jaxrisk.rolling.sameness import Amendable, AnotherRun, Manifest
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.identity import UnknownCode, behaviour
from jaxrisk.runtime.program_names import is_own_code


class Resumed(NamedTuple):
    """How a backtest goes on in its directory.

    Attributes:
        numbers: Each series' number in the parts.
        stale: The estimations whose folders hold the unfinished work of other models.
    """

    changes: Changes
    numbers: dict[str, int]
    stale: list[int]

    @property
    def work(self) -> Plan:
        return self.changes.work

    def stores(self, path: Path) -> list[Parts]:
        numbers = [self.numbers[source.name] for source in self.work.sources]
        pairs = enumerate(self.work.estimations)
        return [Parts(each.layout, path / "parts" / str(k), numbers) for k, each in pairs]

    def forget_changed(self, path: Path) -> None:
        """Delete the work that came from other data or other models."""
        for folder in (path / kind / str(k) for k in self.stale for kind in ("parts", "pools")):
            shutil.rmtree(folder, ignore_errors=True)
        if self.changes.marks:
            for estimation, parts in zip(self.work.estimations, self.stores(path), strict=True):
                parts.forget(self.changes.rows(estimation))


def working_manifest(path: Path, stored: Manifest) -> Manifest:
    """The manifest of the latest call that wrote to the directory, whether or not it finished."""
    with contextlib.suppress(FileNotFoundError):
        return json.loads((path / record.WORKING_MANIFEST).read_text(encoding="utf-8"))
    return stored


def resumed(
    path: Path, stored: Manifest | None, wanted: Manifest, work: Plan, devices: Devices, amend: bool
) -> Resumed:
    """Work out how to resume. If `path` holds another run, raise `InputError` and leave it."""
    if stored is None:
        numbers = {source.name: k for k, source in enumerate(work.sources)}
        return Resumed(Changes(work, {}, [], []), numbers, [])
    working = working_manifest(path, stored)
    numbers = working.get("numbers") or {s["name"]: k for k, s in enumerate(working["series"])}
    for source in work.sources:
        numbers.setdefault(source.name, len(numbers))
    try:
        sameness.check_settings(stored, wanted)
        sameness.check_models(stored, wanted, work, amend)
        if not amend:
            sameness.check_series(stored, wanted, work)
        found = Resumed(
            changes.compared(path, stored, work, amend), numbers, _stale(stored, working, wanted)
        )
        _check_numbers(path, stored, wanted, found, devices)
    except AnotherRun as cause:
        remedy = ", or pass amend=True (--amend) to bring it up to date" * isinstance(
            cause, Amendable
        )
        raise InputError(
            f"{path} holds another run: {cause}. It is left as it is; choose another "
            f"directory{remedy}"
        ) from None
    return found


def _stale(stored: Manifest, working: Manifest, wanted: Manifest) -> list[int]:
    """List the estimations that an unfinished amendment may have begun on other models."""
    known = {model["name"] for model in stored["models"]}

    def new_models(run: Manifest) -> dict[int, list[Manifest]]:
        models = {model["name"]: model for model in run["models"]}
        groups = enumerate(run.get("estimations", ()))
        return {k: [models[name] for name in names] for k, names in groups if names[0] not in known}

    begun, now = new_models(working), new_models(wanted)
    return [k for k in begun if begun[k] != now.get(k) or not all(m["code"] for m in begun[k])]


def _check_numbers(
    path: Path, stored: Manifest, wanted: Manifest, found: Resumed, devices: Devices
) -> None:
    """Refuse a run whose code or data may have changed, unless it gives the stored numbers."""
    work, unproven = found.work, found.changes.unproven
    upgraded, models = (
        sameness.is_upgraded(stored, wanted),
        {m["name"]: m for m in wanted["models"]},
    )
    pairs = ((old, models[old["name"]]) for old in stored["models"])
    doubted = {new["name"]: (old, new) for old, new in pairs if not _same_code(old, new)}
    if not (doubted or unproven):
        return
    places = [k for k, source in enumerate(work.sources) if source.name in unproven]
    for place in places:
        changes.check_outcomes(path, work.sources[place], stored)
    for estimation, parts in zip(work.estimations, found.stores(path), strict=True):
        parts.ignore(found.changes.rows(estimation))
        _check_windows(estimation, parts, places)
        if not (names := [m.name for m in estimation.group.models if m.name in doubted]):
            continue
        # A later release may correct a named model's forecasts, but not its likelihood.
        named = all(run["definition"] is None for name in names for run in doubted[name])
        forecasts = not (named and upgraded and is_own_code(()))
        chains = replay.spread_chains(parts)
        why = replay.replay_difference(estimation, parts, chains, upgraded, forecasts)
        if not why and _may_estimate_otherwise(estimation.layout.settings.method, stored):
            why = replay.refit_difference(estimation, parts, devices)
            why = why and f"{why}; check its priors and its optimiser"
        if why:
            raise AnotherRun(f"its model {names[0]} is defined differently: {why}")


def _check_windows(estimation: Estimation, parts: Parts, places: list[int]) -> None:
    """Refuse changed data, by recomputing stored likelihoods on windows that cover it."""
    layout, stored = estimation.layout, parts.chains() if places else []
    step = max(layout.settings.window // layout.span, 1)
    by_value = not (core.has_assets(estimation.group.first_stage) or layout.settings.method.samples)
    for place in places:
        chains, source = [c for c in stored if c.source == place], estimation.sources[place]
        if replay.replay_difference(
            estimation, parts, [*chains[::step], *chains[-1:]], True, by_value
        ):
            raise changes.other_data(source, len(source.returns))


def _same_code(old: Manifest, new: Manifest) -> bool:
    return new["code"] is not None and old.get("code") == new["code"]


def _may_estimate_otherwise(method: Method, stored: Manifest) -> bool:
    """Whether the method's description leaves in doubt what it estimates."""
    if sameness.is_printed(stored) and getattr(method, "priors", None):
        return True
    try:
        return behaviour(method)[1]
    except UnknownCode:
        return True
