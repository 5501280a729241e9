"""The air around the cells: a chamber with a limited ramp rate and a lag, or else the room."""

from math import copysign, exp, sin, tau

MIN_SETPOINT_C, MAX_SETPOINT_C = -40.0, 130.0

_RAMP_C_PER_S = 3 / 60
_LAG_S = 90.0
# With the chamber stopped, the air drifts back to the room's temperature through the walls.
_DRIFT_S = 3600.0


class Air:
    """In closed form, so that it costs nothing between polls."""

    def __init__(self, room_c: float, now_s: float) -> None:
        self.room_c = room_c
        self.alarm = False
        self._target_c: float | None = None
        self._since_s = now_s
        self._from_c = room_c
        self._hunting_since_s: float | None = None

    def steer(self, target_c: float | None, now_s: float) -> None:
        """Aim at a temperature from now on. None stops the chamber."""
        self._from_c, self._since_s = self._undisturbed_c(now_s), now_s
        self._target_c = target_c

    def hunt(self, hunting: bool, now_s: float) -> None:
        """Make the air swing about, well above its target."""
        self._hunting_since_s = now_s if hunting else None

    def temperature_c(self, now_s: float) -> float:
        if self._hunting_since_s is None:
            return self._undisturbed_c(now_s)
        hunted_s = max(now_s - self._hunting_since_s, 0.0)
        swing_c = (1 - exp(-hunted_s / 10)) * (6 + 2 * sin(tau * hunted_s / 300))
        return self._undisturbed_c(now_s) + swing_c

    def _undisturbed_c(self, now_s: float) -> float:
        elapsed_s = now_s - self._since_s
        if elapsed_s <= 0:
            return self._from_c
        if self._target_c is None:
            return self.room_c + (self._from_c - self.room_c) * exp(-elapsed_s / _DRIFT_S)
        error_c = self._from_c - self._target_c
        ramp_s = (abs(error_c) - _RAMP_C_PER_S * _LAG_S) / _RAMP_C_PER_S
        if elapsed_s < ramp_s:
            return self._from_c - copysign(_RAMP_C_PER_S * elapsed_s, error_c)
        if ramp_s > 0:
            error_c, elapsed_s = copysign(_RAMP_C_PER_S * _LAG_S, error_c), elapsed_s - ramp_s
        return self._target_c + error_c * exp(-elapsed_s / _LAG_S)
