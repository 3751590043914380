"""Parameters whose likelihood rises for ever (docs/method.md, Estimation).

On a few hundred cards, the best fit often splits the classes exactly by a card feature, or has a
class that never changes trains. The others' errors then take that for certain, and are too small.
"""

from collections.abc import Collection
from itertools import compress

import numpy as np

from distpc.choice.fit import Fit
from distpc.choice.inference import Z_95
from distpc.choice.parameters import Specification
from distpc.choice.scales import Scales
from distpc.core.arrays import FloatArray
from distpc.core.errors import Notice
from distpc.core.text import listing, term_of

# In `Scales.units`, which are about a log odds of 1.
FAR_OUT, _PRIOR_SD = 10.0, 2.5


def runaway_terms(model: Specification, fit: Fit, scales: Scales) -> set[str]:
    """Those that are far out in some class, although the data cannot tell them from 0."""
    size = np.abs(fit.values)
    is_shown = size > Z_95 * np.sqrt(np.diag(fit.covariance))
    has_run = model.free & (size > FAR_OUT * scales.units(model)) & ~is_shown
    terms = {term_of(name) for name in compress(model.names, has_run)}
    if any(term.startswith("membership.") for term in terms):  # they run together
        terms |= {f"membership.{feature}" for feature in model.features}
    return terms - {"membership.constant"}  # which follows the others


def weak_prior(model: Specification, terms: Collection[str], scales: Scales) -> FloatArray:
    """By parameter, the precision of a normal prior about 0. It is the same in all classes, as
    they may swap their numbers."""
    is_held = model.free & np.array([term_of(name) in terms for name in model.names])
    return np.asarray(is_held / (_PRIOR_SD * scales.units(model)) ** 2)


def held_notice(terms: Collection[str]) -> Notice:
    message = (
        f"The data does not pin down {listing(sorted(terms), 20)}: the fit ran off to values "
        "without bound. A weak prior now holds them, so they have no errors and their values say "
        "little. Add cards, or use a simpler model."
    )
    return Notice("not_identified", message)
