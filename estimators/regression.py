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
        self._knows_scale = bool(cell.capacity_ah or settings.initial_r0_ohm)
        self._out_of_reach = False
        self._changes = 0
        self._lagging = False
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
        if not (self._knows_scale or self._intake.resistance_ohm):
            self._out_of_reach = abs(current_a) > 20.0 * self._intake.scale_a
            if self._out_of_reach:
                return self._last_y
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
        if self._out_of_reach:
            # What was learned so far was learned from the noise of a rest.
            self._out_of_reach, self._steps = False, 0
            self._anchor(current_a, y)
            self._begin(None)
            return
        period_s = self._period_s
        span_s = self._span_s + step_s
        mean_a = current_a
        if self._span_s:
            mean_a = (self._span_coulombs + current_a * step_s) / span_s
            decay = math.exp(-step_s / self._pair[1]) if self._pair else 1.0
            error_v += decay * self._span_error_v
        if span_s < period_s - 0.5 * self._intake.period_s:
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
        if self._changes != self._intake.changes:
            self._follow_intake()

    def _follow_intake(self) -> None:
        """Start afresh if a lag came or went. To a new period the circuit carries over."""
        intake = self._intake
        self._changes = intake.changes
        period_s, lagging = max(intake.period_s, self._min_period_s), intake.lag > 0.0
        if 0.8 < period_s / self._period_s < 1.25 and lagging == self._lagging:
            return
        circuit = None
        if self._pair and lagging == self._lagging:
            _, _, a, c = self._theta
            circuit = (self._jump_ohm, *self._pair, c / (1.0 - a))
        self._period_s, self._lagging, self._steps = period_s, lagging, 0
        self._anchor(self._last_a, self._last_y)
        self._begin(circuit)

    @abstractmethod
    def _begin(self, circuit: tuple[float, float, float, float] | None) -> None:
        """Forget all, and start from these arguments of `_guess`, or from the first guess."""

    @abstractmethod
    def _learn(self, now_a: float, before_a: float, before_y: float, error_v: float) -> None:
        """Update the coefficients from one period's regressors and residual."""
