"""While the devices work, turn each finished series into its rows, on the host's other cores."""

import collections
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import feather

from jaxrisk.atomic import written_atomically
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.risk.measures import traits_of
from jaxrisk.rolling.combining.members import members_of
from jaxrisk.rolling.combining.scores import PanelScores
from jaxrisk.rolling.guards import Forecaster
from jaxrisk.rolling.hosts import Hosts
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.planning import Plan
from jaxrisk.rolling.sweep import Sweep
from jaxrisk.rolling.tables import Finished, Raw, Rules, members
from jaxrisk.rolling.workers import Workers

# Series are put together until they have this many rows, as each NumPy call has a fixed cost.
_LEAST_ROWS = 200_000


def rules_of(work: Plan, summarised: bool) -> Rules:
    settings = work.settings
    models = {
        model.name: Forecaster(
            model.name, k, number, traits_of(model, settings.request), names, trained
        )
        for k, estimation in enumerate(work.estimations)
        for names in [ParameterSpace(estimation.group.first_stage).names]
        for trained in [getattr(estimation.layout.settings.method, "trained", None)]
        for number, model in enumerate(estimation.group.models)
    }
    kinds = {source.returns.index.dtype: source.returns.index for source in work.sources}
    first, *others = (index[:1] for index in kinds.values())
    dates = pa.array(pd.Index(first.append(others))).type
    ordered = [models[name] for name in work.names]
    return Rules(
        settings.windows,
        ordered,
        dates,
        settings.combine,
        settings.unshrunk_weights,
        summarised,
        settings.recipe,
    )


class Pipeline:
    """Gives the finished rows in the order of the series, with few of them in memory at a time."""

    def __init__(self, work: Plan, stores: Sequence[Parts], sweep: Sweep, rules: Rules) -> None:
        self._sources, self._stores, self._sweep, self._rules = work.sources, stores, sweep, rules
        request = rules.windows.request
        each = len(request.horizons) * len(request.levels) * len(rules.models)
        self._lengths = np.array([len(source.returns) for source in work.sources])
        self._rows = (self._lengths - rules.windows.window + 1) * each

    def finished(self, hosts: Hosts, folder: Path | None) -> Iterator[Finished]:
        """Yield every series' rows on process 0. The other processes leave theirs in `folder`."""
        learns = "minimum-score" in self._rules.combine and not self._rules.unshrunk_weights
        learns &= len(self._sources) > 1 or len(self._sources[0].positions) > 1
        if learns or len(self._sources) < hosts.count:
            yield from self._after_the_sweep(hosts, learns)
            return
        for number, rows in enumerate(self._finished(self._sweep.own, self._rules)):
            if hosts.index == 0:
                yield rows
            elif folder is not None:
                _hand_over(rows, folder / f"{hosts.index:05}-{number:07}")
        hosts.wait("swept")
        if folder is not None and hosts.index == 0:
            yield from map(_taken_over, sorted(folder.glob("*.forecasts")))

    def _after_the_sweep(self, hosts: Hosts, learns: bool) -> Iterator[Finished]:
        """Finish the series after the sweep, as they need other hosts' blocks or all losses."""
        self._sweep.wait_for_all()
        hosts.wait("swept")
        if hosts.index:
            return
        for parts in self._stores if hosts.count > 1 else ():
            parts.refresh()
        everything, panel = range(len(self._sources)), PanelScores() if learns else None
        for batch in self._batches(everything) if panel else ():
            for rows in members(self._rules, self._raw(batch)):
                for each in members_of(rows, self._rules.windows.request.side):
                    panel.add(each)  # type: ignore[union-attr]
        yield from self._finished(everything, self._rules._replace(panel=panel))

    def _batches(self, sources: range) -> Iterator[range]:
        first, rows = sources.start, 0
        for source in sources:
            rows += max(self._rows[source], self._lengths[source])
            if rows >= _LEAST_ROWS or source == sources[-1]:
                yield range(first, source + 1)
                first, rows = source + 1, 0

    def _raw(self, batch: range) -> Raw:
        lengths = {k: int(self._lengths[k]) for k in batch}
        results = [parts.results(lengths) for parts in self._stores]
        return Raw(self._sources[batch.start : batch.stop], results)

    def _finished(self, sources: range, rules: Rules) -> Iterator[Finished]:
        def finish(batch: range) -> Finished:
            may_help = self._sweep.is_ahead
            self._sweep.wait_for(slice(batch.start, batch.stop))
            raw = self._raw(batch)
            for parts in self._stores:
                for source in batch:
                    parts.release(source)
            return workers.finish(raw, may_help)

        under_way: collections.deque[Future] = collections.deque()
        with Workers(rules, int(self._rows[sources].sum())) as workers:
            threads = ThreadPoolExecutor(workers.count)
            try:
                for batch in self._batches(sources):
                    under_way.append(threads.submit(finish, batch))
                    if len(under_way) > 2 * workers.count + 1:
                        yield under_way.popleft().result()
                while under_way:
                    yield under_way.popleft().result()
            finally:
                # A thread that waits for a series ends when the sweep stops.
                threads.shutdown(wait=False, cancel_futures=True)


def _hand_over(rows: Finished, stem: Path) -> None:
    stem.parent.mkdir(exist_ok=True)
    summary = pa.Table.from_pandas(pd.DataFrame(rows.summary))
    for suffix, table in (
        (".fits", rows.fits),
        (".summary", summary),
        (".forecasts", rows.forecasts),
    ):
        with written_atomically(stem.with_suffix(suffix)) as temporary:
            feather.write_feather(table, temporary, "uncompressed")


def _taken_over(path: Path) -> Finished:
    paths = [path.with_suffix(suffix) for suffix in (".forecasts", ".fits", ".summary")]
    forecasts, fits, summary = (feather.read_table(each, memory_map=False) for each in paths)
    for each in paths:
        each.unlink()
    return Finished(forecasts, fits, summary.to_pandas().to_dict("records"))
