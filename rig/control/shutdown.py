"""What a channel does after its first attempt to switch off."""

from collections import deque

from drivers.clock import Clock
from rig.cell import Limits
from rig.control.link import CyclerLink
from rig.control.log import ChannelLog
from rig.control.notifying import unconfirmed_message
from rig.control.outcome import Orders, Outcome
from rig.control.performance import Performance
from rig.control.thermal import ThermalMonitor
from rig.store import Aftermath, Severity, State

OFF_UNCONFIRMED = "off-unconfirmed"
WATCH_AT_LEAST_S = 30
WATCH_AT_MOST_S = 1800
_STILL_RISING_C = 0.3
_RETRY_PAUSE_S = 0.25
_SEVERITY = {State.COMPLETED: Severity.INFO, State.STOPPED: Severity.INFO}


class Shutdown:
    """Tries "off" for `patience_s`, and then hands the cycler over to the guardian."""

    def __init__(
        self,
        channel: str,
        link: CyclerLink,
        clock: Clock,
        orders: Orders,
        patience_s: float,
    ) -> None:
        self._channel = channel
        self._link = link
        self._clock = clock
        self._orders = orders
        self._patience_s = patience_s

    def before_start(self) -> str | None:
        """Switch off a channel that has no session yet. Returns the alarm, if that fails."""
        failure = self._insist(self._link.try_off())
        return failure and unconfirmed_message(self._channel, failure)

    def conclude(
        self,
        outcome: Outcome,
        failure: str | None,
        performance: Performance | None,
        log: ChannelLog,
    ) -> Outcome:
        """Record the ending, and insist on "off" if its first attempt met with `failure`."""
        failure = failure and self._link.try_off()
        if performance:
            performance.record()
            performance.close_step(outcome.state)
        log.event(_SEVERITY.get(outcome.state, Severity.CRITICAL), outcome.code, outcome.message)
        if failure:
            alarm = unconfirmed_message(self._channel, failure)
            log.event(Severity.CRITICAL, OFF_UNCONFIRMED, alarm)
            if self._insist(failure):
                state = State.TRIPPED if outcome.state is State.TRIPPED else State.FAULTED
                outcome = Outcome(state, OFF_UNCONFIRMED, f"{outcome.message}. {alarm}")
            else:
                log.warn("off-confirmed", "the output is now confirmed off")
        log.change_state(outcome.state, outcome.message)
        return outcome

    def watch_temperature(
        self, thermal: ThermalMonitor, limits: Limits, log: ChannelLog, origin_s: float
    ) -> None:
        """After a trip, record the temperature until it is within its limit and not rising."""
        recent: deque[float | None] = deque(maxlen=WATCH_AT_LEAST_S)
        for _ in range(0 if thermal.is_blind else WATCH_AT_MOST_S):
            if self._orders.leave:
                return
            self._clock.sleep(1.0)
            now_s = self._clock.now()
            thermal.refresh(now_s)
            log.journal.put((Aftermath(round(now_s - origin_s, 3), thermal.cell_c, thermal.air_c),))
            recent.append(thermal.temperature_c)
            before_c, now_c = recent[0], recent[-1]
            worrying = now_c is not None and (
                now_c > limits.max_temperature_c
                or (before_c is not None and now_c > before_c + _STILL_RISING_C)
            )
            if len(recent) == WATCH_AT_LEAST_S and not worrying:
                return

    def _insist(self, failure: str | None) -> str | None:
        began_s = self._clock.now()
        while failure and self._clock.now() - began_s < self._patience_s:
            self._clock.sleep(_RETRY_PAUSE_S)
            failure = self._link.try_off()
        if failure:
            self._link.hand_over()
        return failure
