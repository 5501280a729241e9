"""The one-pair circuit as a regression, y[k] = b0·i[k] + b1·i[k−1] + a·y[k−1] + c.

The coefficients belong to one fixed period. Samples at other times are resampled through the
model itself: it is stepped from sample to sample by their true times, and once about a period has
passed, the error that has built up is the regression's residual. On even samples that is the
textbook regression; on others it blurs no step of current, as interpolation would.
"""

import math
from abc import abstractmethod
from typing import Annotated, Literal

from pydantic import Field

from estimators.base import Estimator
from estimators.circuit import is_physical
from estimators.settings import Settings
from estimators.values import CellInfo

CONVERGED_AFTER_STEPS = 30


class RegressionSettings(Settings):
    form: Literal["zoh", "bilinear"] = "zoh"
    min_period_s: Annotated[float, Field(ge=1e-3, le=3600)] = 1.0


class Regression(Estimator):
    """Resamples for a subclass that learns the coefficients, and turns them into a circuit."""

    def __init__(self, cell: CellInfo, settings: RegressionSettings) -> None:
        super().__init__(cell, settings)
        self._bilinear = settings.form == "bilinear"
        self._min_period_s = self._period_s = settings.min_period_s
        self._theta = (0.0, 0.0, 0.0, 0.0)
        self._jump_ohm = 0.0
        """R0, or the best stand-in for it while the coefficients are unphysical."""
        self._pair: tuple[float, float] | None = None
        """R1 and τ, while they are physical."""
        self._steps = 0
        self._last_a = self._last_y = 0.0
        self._anchor(0.0, 0.0)

    def _guess(self, r0_ohm: float, r1_ohm: float, tau_s: float, level_v: float) -> None:
        """Set the coefficients to those of a circuit whose y is `level_v` at rest."""
        if self._bilinear:
            a = (2.0 * tau_s - self._period_s) / (2.0 * tau_s + self._period_s)
            half_ohm = 0.5 * r1_ohm * (1.0 - a)
            b0, b1 = r0_ohm + half_ohm, half_ohm - a * r0_ohm
        else:
            a = math.exp(-self._period_s / tau_s)
            b0, b1 = r0_ohm + r1_ohm * (1.0 - a), -a * r0_ohm
        self._adopt(b0, b1, a, (1.0 - a) * level_v)

    def _adopt(self, b0: float, b1: float, a: float, c: float) -> None:
        """Take new coefficients, and work out the circuit that they stand for."""
        self._theta = (b0, b1, a, c)
        if 0.02 < a < 1.0:
            if self._bilinear:
                r0_ohm = (b0 - b1) / (1.0 + a)
                tau_s = 0.5 * self._period_s * (1.0 + a) / (1.0 - a)
            else:
                r0_ohm = -b1 / a
                tau_s = -self._period_s / math.log(a)
            r1_ohm = (b0 + b1) / (1.0 - a) - r0_ohm
            if is_physical(r0_ohm, r1_ohm, tau_s):
                self._jump_ohm = r0_ohm
                self._pair = (r1_ohm, tau_s)
                return
        self._jump_ohm = b0
        self._pair = None

    def _anchor(self, current_a: float, y: float) -> None:
        """Start a period at this sample."""
        self._last_a = self._anchor_a = current_a
        self._last_y = self._anchor_y = y
        self._span_s = self._span_coulombs = self._span_error_v = 0.0

    def _predict(self, step_s: float, current_a: float) -> float:
        b0, b1, a, c = self._theta
        y = b0 * current_a + b1 * self._last_a + a * self._last_y + c
        if step_s == self._period_s:
            return y
        # The jump across R0 takes no time. The rest of a period's change takes its share.
        jumped = self._last_y + self._jump_ohm * (current_a - self._last_a)
        periods = step_s / self._period_s
        share = (1.0 - math.pow(a, periods)) / (1.0 - a) if 0.0 < a < 1.0 else min(periods, 1.0)
        return jumped + share * (y - jumped)

    def _correct(self, step_s: float, current_a: float, y: float, error_v: float) -> None:
        period_s = self._period_s
        span_s = self._span_s + step_s
        mean_a = current_a
        if self._span_s:
            mean_a = (self._span_coulombs + current_a * step_s) / span_s
            decay = math.exp(-step_s / self._pair[1]) if self._pair else 1.0
            error_v += decay * self._span_error_v
        if span_s < 0.7 * period_s:
            if not span_s:
                self._anchor(current_a, y)
            else:
                self._last_a, self._last_y = current_a, y
                self._span_s, self._span_error_v = span_s, error_v
                self._span_coulombs = mean_a * span_s
        else:
            if span_s < 2.5 * period_s:
                self._steps += 1
                # The pair answers to the period's mean current, and R0 to its last.
                self._learn(mean_a, self._anchor_a + mean_a - current_a, self._anchor_y, error_v)
            self._anchor(current_a, y)
        sampled_s = self._intake.period_s
        if sampled_s != period_s and (sampled_s > period_s or period_s > self._min_period_s):
            self._change_period(max(sampled_s, self._min_period_s))

    def _change_period(self, period_s: float) -> None:
        """Carry the circuit over to another period. What is known of its errors does not carry."""
        _, _, a, c = self._theta
        self._period_s = period_s
        self._steps = 0
        self._anchor(self._last_a, self._last_y)
        self._begin((self._jump_ohm, *self._pair, c / (1.0 - a)) if self._pair else None)

    @abstractmethod
    def _begin(self, circuit: tuple[float, float, float, float] | None) -> None:
        """Forget all, and start from these arguments of `_guess`, or from the first guess."""

    @abstractmethod
    def _learn(self, now_a: float, before_a: float, before_y: float, error_v: float) -> None:
        """Update the coefficients from one period's regressors and residual."""
