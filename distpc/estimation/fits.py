"""Fitting specifications one after another, with checkpoints: the driver steers BFGS, and the
workers sum over their shards."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from distpc.choice.bfgs import Optimum
from distpc.choice.effects import Effects, look_for_effects
from distpc.choice.fit import Fit, Fitter
from distpc.choice.parameters import Specification
from distpc.choice.routines import DRAWS
from distpc.choice.runaways import held_notice, runaway_terms, weak_prior
from distpc.choice.shard import Shard
from distpc.choice.starts import dispersed_starts, neutral_start, run_start, start_count
from distpc.core.arrays import FloatArray
from distpc.core.draws import Salt
from distpc.core.progress import counting, log
from distpc.core.workers import Remote
from distpc.data.workspace import StoredShard, Workspace
from distpc.estimation.habit import ShardSource
from distpc.estimation.shards import Prepared
from distpc.estimation.shared_likelihood import hold_shards
from distpc.estimation.specification import scales_of
from distpc.network.effects import Incidence

MULTISTART_TRIPS = 30_000
_WARM_STARTS = 3  # the earlier optimum, and two others in case a better one has appeared
_CHECKPOINT_SECONDS = 2.0


class Estimation:
    """Each one-class model must come before the models with its terms and more classes, which
    start from it. Without an `incidence` no fit has effects."""

    def __init__(
        self,
        work: Workspace,
        prepared: Prepared,
        source: ShardSource,
        incidence: Incidence | None,
        tried: Counter[int],
    ) -> None:
        self.work, self.prepared, self.source, self.incidence = work, prepared, source, incidence
        self.options, self.scales = work.config.estimation, scales_of(prepared)
        self.tried = tried  # the run's fits so far, by number of classes
        self.likelihood = hold_shards(work, prepared, source, incidence)
        wanted = prepared.used.share_for(MULTISTART_TRIPS)
        self.share = wanted if wanted < 0.7 else 1.0
        self.on_sample = wanted < 0.7 * (DRAWS if source.drawn else 1)
        self.pooled: FloatArray = np.zeros(0)
        self.effects: Effects | None = None  # of the last one-class fit
        self._fits: dict[tuple[object, ...], Fit] = {}

    @cached_property
    def sample(self) -> Remote[Shard]:
        sample = partial(_sample, self.source, self.share, self.options.seed, self.on_sample)
        return self.work.shards(self.prepared.shards).map(sample).combine(_joined)

    def fit(self, model: Specification) -> Fit:
        if (key := (model.classes, *model.names)) not in self._fits:
            # A resumed run tries the same models in the same order, so a count can name them.
            self.tried[model.classes] += 1
            count = self.tried[model.classes]
            name = f"{model.classes}-{count}" if count > 1 else str(model.classes)
            self._fits[key] = self.work.stage(f"fit-{name}", Fit, partial(self._fit, model, name))
        fit = self._fits[key]
        if model.classes == 1:
            self.pooled, self.effects = model.spread(fit.values).beta[0], fit.effects
        return fit

    def _fit(self, model: Specification, name: str) -> Fit:
        """The default model leaves out what runs away. A user's own keeps it, under a prior."""
        fit, terms = self._maximum(model, name, None), set[str]()
        while self.work.config.own_model and (
            more := runaway_terms(model, fit, self.scales) - terms
        ):
            terms |= more
            held = weak_prior(model, terms, self.scales)
            fit = self._maximum(model, f"{name}-held-{len(terms)}", held)
        return replace(fit, notices=[*fit.notices, held_notice(terms)]) if terms else fit

    def _maximum(self, model: Specification, name: str, held: FloatArray | None) -> Fit:
        label = "Fitting one class" if model.classes == 1 else f"Fitting {model.classes} classes"
        log.info(label)
        optima = self.work.stage(
            f"multistart-{name}", list[Optimum], partial(self._multistart, model, held)
        )
        fit = self._finish(model, optima, self.effects, held, label, name)
        if fit.effects or not self.incidence or model.classes > 1:
            return fit
        basis, kind = self.scales.basis(model), self.incidence.kind
        found = look_for_effects(self.likelihood, model, fit.values, basis, kind)
        if not (self.work.config.effects or found.are_clear):
            return fit
        log.info(label := "Fitting the effects of lines and interchanges")
        start = Optimum(fit.values, fit.log_likelihood, [], fit.evaluations)
        unmoved = found._replace(values=np.zeros(len(kind)))
        return self._finish(model, [start], unmoved, held, label, f"{name}-effects")

    def _finish(
        self,
        model: Specification,
        optima: list[Optimum],
        effects: Effects | None,
        held: FloatArray | None,
        label: str,
        name: str,
    ) -> Fit:
        with self._journal(name) as (resumed, record), counting(label) as advance:

            def on_step(finalist: int, point: FloatArray) -> None:
                advance()
                record(finalist, point)

            fitter = Fitter(
                self.likelihood, self.scales, self.options, on_step, resumed, effects, held
            )
            return fitter.finish(model, optima, on_sample=self.on_sample)

    def _multistart(self, model: Specification, held: FloatArray | None) -> list[Optimum]:
        """The optimum from each of several starting values, on a sample of cards."""
        warm = self.work.warm_start.get(model.classes, {})
        if model.classes == 1 or not model.free.any():
            starts = neutral_start(model, self.scales)[None]
        else:
            trips = int(self.share * self.prepared.used.trips_with_choice)
            usual = _WARM_STARTS if set(warm) == set(model.names) else start_count(trips)
            count = self.options.starts or usual
            starts = dispersed_starts(model, self.pooled, self.scales, count, self.options.seed)
        starts[0] = model.assign(starts[0], self.work.config.choice_model.start)
        starts[-1] = model.assign(starts[-1], warm)
        if self.effects and self.incidence:  # the multistart holds the effects fixed
            model = replace(model, offsets=self.incidence.offsets(self.effects.values))
        run = partial(
            run_start,
            model=model,
            scales=self.scales,
            max_iterations=self.options.max_iterations,
            held=held,
        )
        return self.work.workers.partition(starts).map(run, self.sample).compute("Trying starts")

    @contextmanager
    def _journal(
        self, name: str
    ) -> Iterator[tuple[dict[str, FloatArray], Callable[[int, FloatArray], None]]]:
        """The checkpoint of where BFGS had got to from each finalist, and a function that updates
        it."""
        store, name = self.work.store, f"bfgs-{name}"
        reached = store.load(name, dict[str, FloatArray]) if name in store else {}
        if reached:
            log.info("Resuming BFGS from its checkpoint")
        saved = 0.0

        def record(finalist: int, values: FloatArray) -> None:
            nonlocal saved
            reached[str(finalist)] = values
            if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                store.save(name, reached)
                saved = time.monotonic()

        try:
            yield dict(reached), record
        except BaseException:  # a signal, or a cluster that is gone
            with suppress(OSError):
                store.save(name, reached)
            raise


def _sample(
    source: ShardSource, share: float, seed: int, one_draw: bool, stored: StoredShard
) -> Shard:
    shard = source.load(stored)
    step = shard.draws if one_draw else 1
    cards = shard.sampled_cards(share, Salt.MULTISTART, seed)
    return replace(shard.take(cards[::step]), draws=shard.draws // step)


def _joined(*shards: Shard) -> Shard:
    return Shard.join(shards)
