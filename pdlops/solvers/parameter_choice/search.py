"""Bracketing the best weight: fits from smooth to rough, until their score has risen."""

import math
from bisect import insort

from pdlops._arrays import how_many, to_host, total
from pdlops.functionals.interface import relative
from pdlops.solvers.parameter_choice import risk
from pdlops.solvers.parameter_choice.differences import norm_uncertainty
from pdlops.solvers.parameter_choice.fits import Fit, Fitter, Point
from pdlops.solvers.parameter_choice.models import NoiseModel, models_for
from pdlops.solvers.parameter_choice.risk import FIRST_DF, Trial
from pdlops.solvers.parameter_choice.stated import Stated
from pdlops.solvers.problem import Problem

# A fit that explains less than this share is as smooth as any needs to be.
_UNFITTED = 0.04
_MOST_FITS = 40
# A residual is plainly signal if it is this many times the most that white noise can be, and two
# strides cut it by this factor while the move of x shrinks.
_FAR_ABOVE, _FAST_FALL = 4.0, 0.7
# Errors that differences do not show are allowed for, up to this share of what there is to fit.
_HIDDEN_ERRORS = 0.03
# So many fits in a row that cannot be believed end a search that has not yet begun.
_MOST_FAILURES = 3
# Fits cannot tell a miss below this share of the data, or this many rounding units, from none.
_EXACT, _EXACT_ROUNDINGS = 1e-7, 100
# While the fits predict the data to within tol, or this share if that is less, and still improve
# fast, the search ends after so many products.
_NOISELESS, _PRODUCTS_IF_NOISELESS = 1e-3, 1200
# Above the first share of degrees of freedom a fit is too tight to tell the level of the noise, and
# above the second it passes through the data.
TIGHT_SHARE, _LAST_SHARE = 0.7, 0.95
# A fit's estimate of the noise is good to this many standard deviations of the noise norm, plus
# this multiple of its share of degrees of freedom, which is the estimate's bias.
_DEVIATIONS, _BIAS_PER_SHARE = 3.0, 0.5
# With a larger excess correlation in the residual, cross-validation is too hopeful.
_WHITE_ENOUGH = 0.25
# A fit can pass its own error off as noise. It is trusted if rougher fits leave this share of its
# estimate, which is then out of the operator's reach.
_SURVIVES = 0.8
# So it is within one of these pairs of limits, on its share of degrees of freedom and on the share
# that it misses of what there was to fit.
_CLEAR = ((0.6, 0.3), (0.35, 0.75))


class Search:
    """The trials for one problem."""

    start: Fit
    model: NoiseModel
    noise: float | None
    """The norm that the risk goes by: the model's, or None while the fits contradict it."""

    def __init__(self, fitter: Fitter, stated: Stated, tol: float = 0.0) -> None:
        self.fitter, self.stated, self._tol = fitter, stated, min(tol, _NOISELESS)
        self.trials: list[Trial] = []
        """Of the fits that are believed, the smoothest first."""
        self.has_failed = False
        """Whether the search ended at a fit that was not believed."""
        self.latest: Point | None = None
        """The last preview, until there is a trial."""
        self._fits: dict[float, Fit] = {}

    def run(self) -> None:
        """Search under the first model of the noise that the fits bear out."""
        self.start, weight = self.fitter.beginning()
        for model in models_for(self.fitter, self.stated):
            self.model, self.noise, self.trials, self._fits = model, model.norm, [], {}
            self._bracket(*self._skip_smooth_fits(weight))
            if not (self.trials and self._is_refuted()):
                break
        while self.trials and self._began_too_rough():
            first = self.trials[0]
            smoother = first.weight / self.fitter.stride
            near = self._fits.get(first.weight)
            fit = near and self.fitter.fit(smoother, self.model.probe, near)
            if fit is None or fit.trial is None:
                break
            self.trials[0] = first._replace(move=fit.trial.move, shift=fit.trial.shift)
            self._record(fit)

    def _skip_smooth_fits(self, weight: float) -> tuple[Fit, float]:
        """Skip the fits whose residual is plainly signal, and return where to search from.

        They are the slowest to settle, and none of them can be the best.
        """
        fitter, fit, variances = self.fitter, self.start, self.model.probe.variances
        left, self.latest = fitter.norm(fit.residual), fit.point
        white = 0.0 if variances is None else fitter.data_norm * math.sqrt(total(variances))
        noise = max(white, self.model.norm or 0.0, _HIDDEN_ERRORS * left)
        begin, last_move = weight / fitter.stride, math.inf
        while left > _FAR_ABOVE * noise:
            preview = fitter.preview(weight * fitter.stride, fit)
            now, move = fitter.norm(preview.residual), fitter.distance(preview, fit)
            if not (now < _FAST_FALL * left and move < last_move):
                break
            fit, left, last_move, self.latest = preview, now, move, preview.point
            begin = weight = weight * fitter.stride**2
        return fit, begin

    def _bracket(self, before: Fit, weight: float) -> None:
        """Make ever rougher fits, until one is clearly worse or is not to be believed."""
        for count in range(1, _MOST_FITS):
            fit = self.fitter.fit(weight, self.model.probe, before)
            self.has_failed = fit is None
            if fit is not None:
                self._record(before := fit)
                if self._is_over() or self._is_refuted():
                    return
            elif self.trials or count == _MOST_FAILURES:
                return
            weight *= self.fitter.stride

    def _record(self, fit: Fit) -> None:
        assert fit.trial is not None
        left = relative(fit.trial.misfit, self.fitter.misfit(self.start.residual))
        # A measured colour is itself too rough to judge a residual by.
        colour = fit.trial.colour if self.model.noise_sample is None else 0.0
        insort(self.trials, fit.trial._replace(explained=1 - left * left, colour=colour))
        self._fits[fit.trial.weight], self.latest = fit._replace(slope=None), None
        self.noise = None if self._contradicts() else self.model.norm
        # Arrays are large, so only those that may yet be started from are kept.
        index = risk.best(self.trials, self.noise)
        wanted = [*self.trials[max(index - 1, 0) : index + 2], fit.trial]
        wanted += self.trials[:1] if self._began_too_rough() else []
        self._fits = {t.weight: self._fits[t.weight] for t in wanted if t.weight in self._fits}

    def _is_over(self) -> bool:
        if self.is_exact or _has_no_cost(self.fitter.problem):
            return True
        if self.shows_no_noise and self.fitter.problem.data.map.products > _PRODUCTS_IF_NOISELESS:
            return True
        if self.trials[0].share > TIGHT_SHARE or self.trials[-1].share > _LAST_SHARE:
            return True
        return risk.is_past_the_best(self.trials, self.noise)

    def _began_too_rough(self) -> bool:
        first = self.trials[0]
        if first.df < FIRST_DF or first.explained < _UNFITTED or len(self.trials) >= _MOST_FITS:
            return False
        is_open = first.share > TIGHT_SHARE or risk.is_open_at_the_start(self.trials, self.noise)
        return is_open and not _has_no_cost(self.fitter.problem)

    def _is_refuted(self) -> bool:
        """Tell whether the last fit has explained the model's colour as signal."""
        noise_sample = self.model.noise_sample
        if noise_sample is None or self.trials[-1].share > TIGHT_SHARE:
            return False
        residual = to_host(self._fits[self.trials[-1].weight].residual).reshape(self.stated.shape)
        return not noise_sample.shows_in(residual / self.fitter.data_norm)

    def _contradicts(self) -> bool:
        """Tell whether the fits rule out the level that the noise is said to have."""
        if self.model.norm is None:
            return False
        stated = self.fitter.misfit_of_noise(self.model.norm)
        # No fit can predict new data to better than their noise.
        if any(
            trial.misfit / (1 - trial.share) * _leeway(trial) < stated
            for trial in self.trials
            if trial.share < TIGHT_SHARE and abs(trial.colour) < _WHITE_ENOUGH
        ):
            return True
        # Signal that the best fit misses would pass for more noise, but not in the next as well.
        near = self.trials[risk.best(self.trials, None) :][:2]
        if len(near) < 2 and not _has_no_cost(self.fitter.problem):
            return False
        is_above = all(t.misfit / math.sqrt(1 - t.share) > stated * _leeway(t) for t in near)
        return is_above and self.is_trusted(near[0])

    # What has been found.

    @property
    def is_exact(self) -> bool:
        """Whether the data are predicted to the precision of the fits."""
        precision = max(_EXACT, _EXACT_ROUNDINGS * self.fitter.problem.rounding)
        return self.noise is None and self.trials[-1].miss <= precision * self.fitter.data_norm

    @property
    def shows_no_noise(self) -> bool:
        """Whether the last fit predicts the data to tol, and far better than the one before it."""
        if self.noise is not None or len(self.trials) < 3:
            return False
        earlier, _, last = self.trials[-3:]
        is_close = last.miss <= self._tol * self.fitter.norm(self.start.residual)
        return is_close and last.miss < _FAST_FALL * earlier.miss

    @property
    def is_ill_posed(self) -> bool:
        """Whether R would still rise by more than tol on the way to an exact fit."""
        last = self.trials[-1]
        return last.weight * last.misfit**2 > self._tol * abs(last.objective)

    @property
    def is_contradicted(self) -> bool:
        """Whether the model states a level that the fits rule out."""
        return self.model.norm is not None and self.noise is None

    @property
    def has_levelled_off(self) -> bool:
        """Whether the last two fits agree on the level of the noise, though more may follow."""
        levels = [trial.noise_norm for trial in self.trials[-2:] if trial.df > FIRST_DF]
        return len(levels) == 2 and levels[1] > _SURVIVES * levels[0]

    @property
    def measured(self) -> int:
        """The number of samples that hold noise."""
        return how_many(self.model.probe.values != 0)

    def missed_share(self, trial: Trial) -> float:
        """Return the miss of a fit over that of the start, which an offset does not change."""
        return relative(trial.miss, self.fitter.norm(self.start.residual))

    def is_trusted(self, trial: Trial) -> bool:
        """Tell whether the residual of a fit must be noise."""
        last = self.trials[-1]
        if last.df > trial.df + 1 and last.noise_norm >= _SURVIVES * trial.noise_norm:
            return True
        missed = self.missed_share(trial)
        return any(trial.share <= share and missed <= most for share, most in _CLEAR)

    def choice(self) -> Trial:
        """Return the numbers of the fit to take, which may lie between the trials."""
        return risk.refined(self.trials, self.noise)

    def fit_near(self, misfit: float) -> Fit:
        """Return the kept fit whose misfit is nearest to this one."""
        if self.fitter.misfit(self.start.residual) <= misfit:
            return self.start
        kept = [trial for trial in self.trials if trial.weight in self._fits]
        return self._fits[min(kept, key=lambda trial: abs(trial.misfit - misfit)).weight]

    def with_risks(self) -> tuple[Trial, ...]:
        return tuple(t._replace(risk=risk.estimated_risk(t, self.noise)) for t in self.trials)


def _leeway(trial: Trial) -> float:
    return 1 + _DEVIATIONS * norm_uncertainty(trial.spare) + _BIAS_PER_SHARE * trial.share


def _has_no_cost(problem: Problem) -> bool:
    """Tell whether R has constraints alone, which give the same fit at every weight."""
    return problem.primal.indicator and all(t.functional.indicator for t in problem.penalties)
