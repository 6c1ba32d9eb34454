"""Sums over many records from a sample, for K alone.

Any such K is positive semidefinite, so the direction still leads downhill, and nothing that a
verdict rests on is sampled. A record is taken with a chance that follows its share of K, and counts
for the inverse of that chance (Spielman and Srivastava). So the stiffest are always taken.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.noise import uniform
from ..._problem.passes import Passes
from ..._problem.rows import Block
from ..._problem.trees import PyTree, replace
from .. import constants
from ..arrays import finite_part, positive, total, vector_sum, where
from ..flow import while_loop
from ..merit.model import Model, PartModel

# The size of a sample is random. One that aims at this share of a block mostly fits in it.
_FILLED = 0.85
# The threshold is found from enough records for about so many to be in the sample.
_TRIAL_SAMPLE = 100
# These shares of the highest possible threshold are tried, down to the stiffest corners' 1e-8.
_THRESHOLDS = 4.0 ** -np.arange(16)


# (some records, how many each stands for or None if itself) -> their share of a sum.
Summand = Callable[[Block, Array | None], Array]


class Sample(NamedTuple):
    scores: Array  # for each record, about its share of the sum; 0 only if that is 0
    block: int  # records that are read at once
    blocks: Array  # that the sample should fill; with ∞ the sum is exact
    salt: Array


class Sampler:
    """Decides which sums of one K to sample, and remembers whether it has `used` any sample."""

    def __init__(self, model: Model) -> None:
        self._model, self.used = model, False

    def sample(
        self, own: PartModel, term: Passes, wanted: float, sizes: Array, power: int
    ) -> Sample | None:
        """None if it does not pay. A record's score is its size times a power of its steepness."""
        model, n = self._model, self._model.merit.n
        usual = constants.SAMPLED_CORNERS * n
        affordable = max(usual, constants.SAMPLED_PASSES * term.count / n)
        block = max(int(min(wanted, usual) / usual * affordable), constants.LEAST_SAMPLE)
        products = term.count * term.rows.footprint * n**2
        speed = 1 if jax.default_backend() == "cpu" else constants.ACCELERATOR_PRODUCTS
        worthwhile = products >= speed * constants.WORTH_A_SAMPLE
        if term.count < constants.LEAST_THINNING * block or not worthwhile:
            return None
        pairs = zip(own.part.sites, own.steepness, strict=True)
        steep = [(a**power).reshape(len(a), -1).mean(axis=1) for site, a in pairs if site.owner]
        self.used, scores = True, sizes * total(steep, model.merit.number(1))
        return Sample(scores, block, model.sample, model.steps)


def summed_over_records(
    term: Passes, fn: Summand, extra: PyTree, sample: Sample | None, **memory: int
) -> Array:
    """Of a matrix. Each device samples its own records. `memory` is as in `Passes.map`."""

    def whole(block: Block) -> tuple[Array, None]:
        return fn(block, None if block.valid is None else block.valid.astype(term.rows.dtype)), None

    if sample is None:
        return term.map(whole, extra, **memory)[0]
    size = -(-sample.block // len(term.counts))

    def on_device(records: Block) -> tuple[Array, None]:
        extra, scores = records.extra
        scores = finite_part(records.masked(scores[:, None])[:, 0])
        threshold = _threshold(scores, _FILLED * size * sample.blocks, size)
        chosen = uniform(scores.shape, scores.dtype, sample.salt) * threshold < scores
        ranks = jnp.cumsum(chosen, dtype=np.int32)

        @jax.jit  # so that asking for its shape and calling it share one trace
        def on_block(first: Array) -> Array:
            wanted = first + np.arange(1, size + 1, dtype=np.int32)
            places = jnp.minimum(jnp.searchsorted(ranks, wanted), len(ranks) - 1)
            counts = jnp.maximum(threshold / positive(scores[places]), 1)
            valid = wanted <= ranks[-1]
            block = replace(replace(records, extra=extra, valid=None).take(places), valid=valid)
            return fn(block, where(valid, counts, 0))

        def added(now: tuple[Any, Array]) -> tuple[Any, Array]:
            return now[0] + size, now[1] + on_block(now[0])

        first: Any = np.int32(0)
        zeros = jnp.zeros(on_block.eval_shape(first).shape, scores.dtype)
        return while_loop(lambda now: now[0] < ranks[-1], added, (first, zeros), ranks)[1], None

    return term.summed(on_device, (extra, sample.scores))[0]


def _threshold(scores: Array, wanted: Array, least: int) -> Array:
    """At which the chances, min(1, score / threshold), add up to nearly `wanted`."""
    stride = max(least // _TRIAL_SAMPLE, 1)
    tried = scores.sum() / wanted * _THRESHOLDS.astype(scores.dtype)
    chances = jnp.minimum(scores[None, ::stride] / positive(tried)[:, None], 1)
    taken = stride * vector_sum(chances, 1)
    # Lowering a threshold by some factor raises the sum by at most that factor.
    return jnp.minimum(where(taken <= wanted, tried * taken / wanted, np.inf).min(), tried[0])
