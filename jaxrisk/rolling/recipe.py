"""What `recommended` stands for in one run, and how its members' forecasts become one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrisk.status import Status

RECOMMENDED = "recommended"
_PREFIX = f"{RECOMMENDED}/"


class Recipe(NamedTuple):
    """The members' model names, their inputs and their weights. A stored run keeps its own."""

    members: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    weights: tuple[int, ...] = (1,)

    @property
    def names(self) -> tuple[str, ...]:
        """What the run calls the members, whose rows it does not show."""
        return tuple(_PREFIX + member for member in self.members)

    def describe(self) -> dict[str, Any]:
        return {name: list(values) for name, values in self._asdict().items()}

    @classmethod
    def of(cls, manifest: dict[str, Any]) -> Self | None:
        stored = manifest.get(RECOMMENDED)
        return stored and cls(**{name: tuple(values) for name, values in stored.items()})

    def choices(self) -> list[str | None]:
        """The members that each code of `chosen` stands for."""
        codes = range(2 ** len(self.members))
        picked = ([m for k, m in enumerate(self.members) if code >> k & 1] for code in codes)
        return [", ".join(each) or None for each in picked]


def shown_names(names: Sequence[str], recipe: Recipe | None) -> list[str]:
    """The models as results name them, with `recommended` in place of its members."""
    hidden = recipe.names if recipe else ()
    return list(dict.fromkeys(RECOMMENDED if name in hidden else name for name in names))


def chosen(statuses: np.ndarray, allow_zeros: Sequence[bool]) -> np.ndarray:
    """Mark the members that each forecast uses: those with the mildest status at its origin.

    Where all find the data stale, those that are made for days without a trade come first.
    """
    ranks = 2 * statuses + ((statuses == Status.STALE_DATA) & ~np.array(allow_zeros)[:, None])
    return ranks == ranks.min(axis=0)


def blended(
    members: Sequence[dict[str, np.ndarray]], weights: Sequence[int], allow_zeros: Sequence[bool]
) -> dict[str, np.ndarray]:
    """The rows of the weighted mean of the `chosen` members. It has no law, and so no PIT."""
    statuses = np.stack([rows["status"] for rows in members])
    used = chosen(statuses, allow_zeros)
    say = used * np.array(weights)[:, None]
    rows = {name: np.full(len(used[0]), np.nan) for name in members[0]}
    rows |= {name: members[0][name] for name in ("origin", "date", "horizon", "level", "realized")}
    for name in ("var", "es"):
        values = np.where(used, np.stack([each[name] for each in members]), 0)
        rows[name] = (say * values).sum(axis=0) / say.sum(axis=0)
    status = statuses.min(axis=0)
    codes = (1 << np.arange(len(members))) @ used * (status < Status.IMPLAUSIBLE)
    return rows | {"status": status, "members": codes}
