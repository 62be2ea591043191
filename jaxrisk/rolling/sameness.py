"""Whether a backtest's settings, models and series are those of a stored run."""

from typing import Any

import pandas as pd

from jaxrisk.errors import listing
from jaxrisk.rolling.directory import model_hash
from jaxrisk.rolling.planning import Plan
from jaxrisk.rolling.recipe import Recipe, shown_names
from jaxrisk.runtime.identity import difference

Manifest = dict[str, Any]


class AnotherRun(Exception):
    """The directory holds another run. The message says what differs."""


class Amendable(AnotherRun):
    """The directory holds a run that `amend` could turn into this one."""


def is_upgraded(stored: Manifest, wanted: Manifest) -> bool:
    return stored["versions"] != wanted["versions"]


def is_printed(stored: Manifest) -> bool:
    """Tell whether the run has format 1 or 2, which knew objects only by their printed forms."""
    return stored["format_version"] < 3


def _method_difference(old: Any, new: Any, stored: Manifest, wanted: Manifest) -> str | None:
    if is_printed(stored):
        old, new = _without_objects(old, new), _without_objects(new, old)
    found = difference(old, new, is_upgraded(stored, wanted))
    return found and f"its method differs: {found}"


def _without_objects(own: Any, other: Any) -> Any:
    """A description of a method, without what one format printed and the other describes."""
    if isinstance(own, dict) and isinstance(other, dict):
        return {name: _without_objects(value, other.get(name)) for name, value in own.items()}
    return "an object" if {type(own), type(other)} in ({str, dict}, {str, list}) else own


def check_settings(stored: Manifest, wanted: Manifest) -> None:
    for name in [*wanted["settings"], "compound", "contributions", "start"]:
        old, new = stored["settings"].get(name), wanted["settings"].get(name)
        if name == "method":
            if found := _method_difference(old, new, stored, wanted):
                raise AnotherRun(found)
        elif old != new:
            raise AnotherRun(f"its {name} is {old}, not {new}")


def check_models(stored: Manifest, wanted: Manifest, work: Plan, amend: bool) -> None:
    """Each stored model must be there as it was defined. Only `amend` lets others join."""
    names, models = [m["name"] for m in stored["models"]], {m["name"]: m for m in wanted["models"]}
    if not amend and names != list(models):
        raise Amendable(f"its models are {listing(shown_names(names, Recipe.of(stored)))}")
    _check_printed_forms(stored, wanted, work)
    for old, new in ((each, models[each["name"]]) for each in stored["models"]):
        # A run of format 1 lacks some of these keys.
        keys = [key for key in ("free", "inputs") if key in old]
        keys += [] if is_printed(stored) else ["definition"]
        # Earlier formats listed a margin's parameters once for each asset.
        parts = [
            {key: model[key] for key in keys}
            | {"free": sorted(set(model.get("free", new["free"])))}
            for model in (old, new)
        ]
        found = difference(*parts, is_upgraded(stored, wanted))  # type: ignore[call-arg, arg-type]
        if found := found or _method_difference(old.get("method"), new["method"], stored, wanted):
            raise AnotherRun(f"its model {old['name']} is defined differently: {found}")


def _check_printed_forms(stored: Manifest, wanted: Manifest, work: Plan) -> None:
    """Refuse a model whose printed form has changed, in a run of format 1 or 2.

    Another release of Equinox may print a model otherwise; its numbers then decide alone.
    """
    if is_printed(stored) and stored["versions"]["equinox"] == wanted["versions"]["equinox"]:
        columns = list(pd.DataFrame(work.sources[0].returns))
        models = {each.model.name: each.model for each in work.candidates}
        for old, model in ((each, models[each["name"]]) for each in stored["models"]):
            if old["definition"] not in (None, model_hash(model, columns) or old["definition"]):
                raise AnotherRun(f"its model {model.name} is defined differently")


def check_series(stored: Manifest, wanted: Manifest, work: Plan) -> None:
    """Accept the stored series, and any that were too short when the run was last written."""
    old, new = ({s["name"]: s for s in run["series"]} for run in (stored, wanted))
    sources = {source.name: source for source in work.sources}
    if all(new.get(name, {}).get("positions") == s["positions"] for name, s in old.items()):
        ends = [sources[name].returns.index[: s["length"]][-1] for name, s in old.items()]
        waiting = {s["name"] for s in stored.get("waiting", ())}
        window = wanted["settings"]["window"]
        joining = (sources[name].returns.index for name in new.keys() - old.keys() - waiting)
        if all((index <= max(ends)).sum() < window for index in joining):
            if stored.get("assets") not in (None, wanted["assets"]):
                raise Amendable(f"its assets are {listing(stored['assets'])}, in that order")
            return
    raise Amendable(f"its series are {listing(old)}")
