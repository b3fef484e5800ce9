"""Which weight to try next.

The walk starts near the noise level, goes in both directions until the choice of `risk.py` has a
clearly worse fit on either side, and then closes in. Weights are compared in octaves.
"""

import math
from collections.abc import Sequence

from pdlops.solvers.noise import risk
from pdlops.solvers.noise.models import NoiseModel
from pdlops.solvers.noise.risk import FIRST_DF, LOOSE_SHARE, TIGHT_SHARE, Trial, octaves

# When a walk ends.

# The least rise in score that is not put down to rough fits.
_MARGIN = 3.0
# An unchanged fit over this many octaves is the end of the path. Before anything is fitted, it may
# only mean that the weights are far too small, so the plateau may be three times as wide.
_WIDEST_PLATEAU = 16
# If R grows by this factor over this many more degrees of freedom, and the gain is still chance,
# any further signal would need an x far larger than all that the data have shown.
_EXPLOSION, _EXPLOSION_DF = 4.0, 1.5
# A fit within so many variances of the least residual that a fine probe found has left no signal.
_AT_THE_FLOOR = 6.0
# Past this share of degrees of freedom the residual is too small to tell anything. Noise in the
# signal's band makes the risk flat much sooner, while x still takes up more of it.
_LAST_SHARE, _LAST_COLOURED_SHARE = 0.98, 0.75
# Past this share the risk has false dips, as deep as this much score for each sample.
_FLAT_SHARE, _FALSE_DIP = 0.5, 0.3
# Tighter fits settle ever more slowly. After one that does not, the walk goes on only while the
# noise is above this share of the data, and the excess correlation below this.
_NEGLIGIBLE_NOISE, _CHASING_COLOUR = 2e-4, 0.5

# Strides.

# The shortest one is longer where there are few degrees of freedom, as each takes several octaves.
_SHORT, _SHORT_IF_FINE, _LONGEST = 1.0, 3.0, 8.0
# An octave is added for each of these rates that the noise norm falls by, in octaves per octave. It
# stops falling at the true level.
_FALLS = (0.35, 0.85)
# A loose fit whose degrees of freedom grow by less than this factor is still far from that level.
_SLOW_GROWTH = 1.5
# A gap beside the choice that is wider than this many of the shortest strides is halved.
_WIDEST_GAP = 1.6
# Two fits are alike if their degrees of freedom differ by less than this share, plus `FIRST_DF`.
_ALIKE = 0.1


class Walk:
    """One look at the trials so far. ``noise`` is as in `risk.py`."""

    def __init__(
        self, trials: Sequence[Trial], noise: float | None, model: NoiseModel, data_norm: float
    ) -> None:
        self._trials, self._noise, self._model, self._data_norm = trials, noise, model, data_norm
        self._chosen = risk.safest(trials, noise)
        self._shortest = _SHORT_IF_FINE if model.probe.is_fine else _SHORT

    def next_weight(self) -> float | None:
        """Return the weight of the next trial, or None at the end."""
        may_tighten = self._may_tighten()
        # If even the smoothest fit is tight, the start was, and the smooth side comes first.
        is_urgent = self._trials[0].share >= TIGHT_SHARE or not may_tighten
        if is_urgent and self._may_loosen():
            return self.looser()
        if may_tighten:
            return self._tighter()
        return self._closer()

    def looser(self) -> float:
        """Return a weight below all that were tried."""
        end, *others = self._trials
        stride = self._shortest
        if others and self._are_alike(others[0], end):
            stride = min(2 * octaves(end, others[0]), _LONGEST)
        elif end.share > TIGHT_SHARE:
            stride = max(stride, 2 * _SHORT)
        return end.weight / 2**stride

    def _tighter(self) -> float:
        *others, end = self._trials
        if not others:
            stride = max(self._shortest, 2 * _SHORT if self._model.is_blind else _SHORT)
        elif self._are_alike(others[-1], end):
            stride = min(2 * octaves(others[-1], end), _LONGEST)
        else:
            more = sum(risk.fall(self._trials) > rate for rate in _FALLS)
            if end.share > TIGHT_SHARE:
                more = max(more - 1, 0)
            elif end.share < LOOSE_SHARE and end.df < _SLOW_GROWTH * others[-1].df:
                more = max(more, 1)
            stride = self._shortest + more
        return end.weight * 2**stride

    def _closer(self) -> float | None:
        chosen, index = self._chosen, self._trials.index(self._chosen)
        if not chosen.settled:
            return None
        for other in self._trials[max(index - 1, 0) : index + 2]:
            is_far = abs(octaves(chosen, other)) > _WIDEST_GAP * self._shortest
            if is_far and self._rise(chosen, other) > _MARGIN:
                return math.sqrt(chosen.weight) * math.sqrt(other.weight)
        return None

    def _may_tighten(self) -> bool:
        chosen, end, model = self._chosen, self._trials[-1], self._model
        last_share = _LAST_SHARE if model.floor is None else _LAST_COLOURED_SHARE
        if end.share >= last_share or any(self._rise(t, end) > _MARGIN for t in self._trials):
            return False
        if end.objective > _EXPLOSION * chosen.objective and end.df > chosen.df + _EXPLOSION_DF:
            return False
        floor = model.guess * math.sqrt(1 + _AT_THE_FLOOR / end.samples)
        if model.probe.is_fine and end is not chosen and end.noise_norm <= floor:
            return False
        widest = _WIDEST_PLATEAU if end.df > FIRST_DF else 3 * _WIDEST_PLATEAU
        if octaves(chosen, end) >= widest:
            return False
        if end.settled:
            return True
        if abs(end.colour) > _CHASING_COLOUR and not end.is_nearly_exact:
            return False
        return end is chosen and end.noise_norm > _NEGLIGIBLE_NOISE * self._data_norm

    def _may_loosen(self) -> bool:
        end = self._trials[0]
        differing = (trial for trial in self._trials if not self._are_alike(end, trial))
        plateau = octaves(end, next(differing, self._trials[-1]))
        if round(end.df) <= 0 or plateau >= _WIDEST_PLATEAU:
            return False
        if self._chosen.share > _FLAT_SHARE:
            return self._rise(self._chosen, end) <= _FALSE_DIP * end.samples
        return end is self._chosen

    def _are_alike(self, one: Trial, other: Trial) -> bool:
        same_df = abs(one.df - other.df) < FIRST_DF + _ALIKE * other.df
        return same_df and abs(self._rise(one, other)) <= _MARGIN

    def _rise(self, before: Trial, after: Trial) -> float:
        return risk.score(after, self._noise) - risk.score(before, self._noise)
