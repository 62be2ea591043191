"""Which windows a backtest fits, and how they are strung into chains and blocks."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxrisk.data.indexes import label
from jaxrisk.inference.method import Method
from jaxrisk.inference.pooled.method import Pooled
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.risk.request import Request
from jaxrisk.rolling.guards import Windows
from jaxrisk.rolling.recipe import Recipe
from jaxrisk.rolling.source import Source as Source
from jaxrisk.runtime.batches import CPU_LANES, CPU_ROWS

# Daily refits in a chain. A long chain costs least in all, which suits a CPU. Short ones need few
# gradients in sequence, and give an accelerator enough work from one series.
# The second length is for a model with scouts, whose cold start costs dozens of refits.
CPU_CHAINS, ACCELERATOR_CHAINS = (32, 128), (4, 8)
# So many chains keep a large GPU's lanes busy.
_FILLING_CHAINS = 65_536
# From so many origins on, long chains with scouts end sooner, although they leave lanes idle.
_SCOUTED_ORIGINS = 2**18
# With two chains for each of a large GPU's lanes, few lanes wait for a block's slowest chain. More
# would fill a device with their optimisers' memories.
_MOST_ROWS, _MOST_MEMORY_ENTRIES = 2**17, 2**27
# The host holds a block's results for all of its steps.
_MOST_REFITS = 2**22
# The windows of a light block hold about so many days. Its padding is skipped, so one size serves.
_LIGHT_BLOCK_DAYS = 2**24


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides a backtest's numbers, besides its data and models."""

    window: int
    expanding: bool
    refit_every: int
    request: Request
    method: Method
    init: str
    seed: int
    dtype: str
    crps: bool
    combine: tuple[str, ...]
    chain_length: int
    scouted_chain_length: int
    unshrunk_weights: bool = False  # only in a run that began in format 1
    start: pd.Timestamp | int | None = None
    recipe: Recipe | None = None  # what `recommended` stands for, if it was asked for
    unit: str | None = None  # of the positions, if they are in money

    @property
    def windows(self) -> Windows:
        return Windows(self.request, self.window, self.expanding, self.refit_every, self.start)

    def describe(self) -> dict[str, Any]:
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if not self.unshrunk_weights:
            del plain["unshrunk_weights"]
        del plain["recipe"]
        if self.unit is None:
            del plain["unit"]
        if (start := plain.pop("start")) is not None:
            plain["start"] = start if isinstance(start, int) else label(start)
        return plain | plain.pop("request").describe() | {"method": self.method.describe()}


@dataclasses.dataclass(frozen=True, eq=False)
class FitGroup:
    """Models that share one fit: they have the same first stage, and the same method."""

    first_stage: Model
    models: tuple[Model, ...]


class Chain(NamedTuple):
    """Consecutive refits, each started from the one before.

    Chains are fixed by position from the start of the series. So a forecast depends neither on
    later data nor on how the work is split.
    """

    source: int
    number: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where a model's refits fall. Origins are counted from the first, which is 0."""

    settings: Settings
    days: int  # the length of a chain of daily refits

    @classmethod
    def of(cls, settings: Settings, model: Model) -> "Layout":
        # A portfolio's backtest is often short, and would be left with too few chains.
        scouted = model.search.scouts and not core.has_assets(model)
        longer = settings.scouted_chain_length if scouted else settings.chain_length
        days = settings.method.chain_days(settings.chain_length, longer)
        return cls(settings, days)

    @functools.cached_property
    def steps(self) -> int:
        """The number of refits in a chain."""
        return math.ceil(self.days / math.sqrt(self.settings.refit_every))

    @property
    def span(self) -> int:
        """The number of origins in a chain."""
        return self.steps * self.settings.refit_every

    def origins(self, length: int) -> int:
        return length - self.settings.window + 1

    def refits(self, length: int) -> int:
        return math.ceil(self.origins(length) / self.settings.refit_every)

    def chains(self, length: int) -> int:
        return math.ceil(self.refits(length) / self.steps)

    def steps_in(self, chain: Any, length: Any) -> Any:
        refits = -(-self.origins(length) // self.settings.refit_every)
        return np.minimum(self.steps, refits - chain * self.steps)

    def seen(self, chain: Any, length: Any) -> Any:
        """How many returns a chain's results depend on, the last realized one included."""
        return np.minimum(length, self.settings.window + (chain + 1) * self.span)

    def padded_window(self, chain: int) -> int:
        """Return a chain's window length; if it expands, the first length times a power of two."""
        window = self.settings.window
        if not self.settings.expanding:
            return window
        longest = window + (chain + 1) * self.span - self.settings.refit_every
        return window * 2 ** max(math.ceil(math.log2(longest / window)), 1)


class Block(NamedTuple):
    """Chains that one device advances together, from the same step, in a batch of `rows`."""

    chains: Int[np.ndarray, "chain 2"]  # each one's source and number
    rows: int
    first_step: int
    padded_window: int

    @property
    def padded_chains(self) -> np.ndarray:
        """The chains, padded to `rows` with a real chain so that nothing strange is computed."""
        return np.concatenate(
            [self.chains, self.chains[:1].repeat(self.rows - len(self.chains), 0)]
        )


def usual_chain_lengths(platform: str, origins: int) -> tuple[int, int]:
    """The lengths of a new run's chains. An accelerator gets long ones where they can fill it."""
    if platform == "cpu":
        return CPU_CHAINS
    filling = 1 << max((origins // _FILLING_CHAINS).bit_length() - 1, 0)
    scouted = (CPU_CHAINS if origins >= _SCOUTED_ORIGINS else ACCELERATOR_CHAINS)[1]
    return int(np.clip(filling, ACCELERATOR_CHAINS[0], CPU_CHAINS[0])), scouted


def rows_per_device(chains: int, estimation: "Estimation", devices: int, lanes: int) -> int:
    """A power of two that holds the chains, up to four for each lane, which then idles less.

    A CPU's block of a light estimation is larger, or the host's work for it would outweigh it.
    """
    model, steps = estimation.group.first_stage, estimation.layout.steps
    needed = 1 << (math.ceil(chains / devices) - 1).bit_length()
    each = max(model.search.starts, 8) * max(ParameterSpace(model).size, 1) ** 2
    most = min(1 << max((_MOST_MEMORY_ENTRIES // each).bit_length() - 1, 8), _MOST_ROWS)
    most = min(most, 1 << max((_MOST_REFITS // steps).bit_length() - 1, 8))
    rows = min(max(needed, min(lanes, CPU_LANES)), 4 * lanes, most)
    if rows == CPU_ROWS and lanes == CPU_LANES and estimation.is_light:
        windows = _LIGHT_BLOCK_DAYS // max(estimation.layout.settings.window, 128)
        return max(1 << max((windows // steps).bit_length() - 1, 0), rows)
    return rows


def blocks(
    pending: Int[np.ndarray, "chain 3"], layout: Layout, rows: int, devices: int
) -> Iterator[Block]:
    """Deal chains into blocks of even size, as many for each device.

    `pending` holds each chain's source, number and first step.
    """
    numbers, inverse = np.unique(pending[:, 1], return_inverse=True)
    lengths = np.array([layout.padded_window(number) for number in numbers.tolist()], int)[inverse]
    kinds = lengths * layout.steps + pending[:, 2]
    for kind in np.unique(kinds).tolist():
        chains, (length, step) = pending[kinds == kind, :2], divmod(kind, layout.steps)
        count = min(devices * math.ceil(len(chains) / (devices * rows)), len(chains))
        if count <= devices:
            # No block waits for a free device, so each gets its share of the costly years.
            shares = [chains[turn::count] for turn in range(count)]
        else:
            ends = [len(chains) * k // count for k in range(count + 1)]
            shares = [chains[first:last] for first, last in itertools.pairwise(ends)]
        yield from (Block(share, rows, step, length) for share in shares)


@dataclasses.dataclass(frozen=True)
class Estimation:
    """A group of models over all the sources.

    `panel` holds every usable series whole, even one that is too short to forecast. Pools train on
    it.
    """

    group: FitGroup
    layout: Layout
    sources: Sequence[Source]
    panel: Sequence[Source] = ()

    @property
    def is_pooled(self) -> bool:
        return isinstance(self.layout.settings.method, Pooled)

    @property
    def is_light(self) -> bool:
        """Whether it has nothing to search for or simulate, so a window takes microseconds."""
        model, settings = self.group.first_stage, self.layout.settings
        staged = any(type(each) is not type(model) for each in self.group.models)
        fitted = staged or core.has_assets(model) or ParameterSpace(model).size
        simulated = settings.request.longer_horizons or settings.crps
        return not (fitted or simulated or settings.expanding or settings.refit_every > 1)

    @functools.cached_property
    def days(self) -> int:
        """The origins from one refit to the next, or fewer if no series has that many."""
        longest = max(len(source.returns) for source in self.sources)
        return min(self.layout.settings.refit_every, self.layout.origins(longest))
