"""Capacity fade and remaining life: one capacity a cycle in, an outlook out."""

from estimators.errors import SettingsError
from estimators.life.base import LifeEstimate, LifeEstimator
from estimators.life.linear import LinearLife
from estimators.life.trend import WARM_UP, TrendLife

__all__ = ["METHODS", "WARM_UP", "LifeEstimate", "LifeEstimator", "create"]

METHODS = ("trend", "rls", "ls")


def create(method: str = "trend", *, eol_ah: float) -> LifeEstimator:
    """An estimator of the cycles left until capacity falls to `eol_ah`."""
    if method not in METHODS:
        raise SettingsError(f"there is no life method '{method}'. Use {', '.join(METHODS)}.")
    if method == "trend":
        return TrendLife(eol_ah)
    return LinearLife(eol_ah, forgetting=0.95 if method == "rls" else 1.0)
