"""One run, from its locks to its last commit. docs/safety.md gives the order of events."""

import gc
import sys
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from drivers import Instruments
from drivers.clock import Clock, Task
from rig.control import preflight, unsaved
from rig.control.announcing import Announcer, Listener
from rig.control.channel import Channel
from rig.control.checkpoint import Resumption
from rig.control.climate import Climate
from rig.control.estimation import Estimation
from rig.control.guarding import Guard
from rig.control.heartbeat import Pulse
from rig.control.job import Job
from rig.control.listening import obeying_commands, obeying_signals
from rig.control.locks import InstrumentLocks
from rig.control.log import ChannelLog
from rig.control.notifying import Notifier
from rig.control.outcome import EndOfTest, Orders, Outcome, fault
from rig.control.validation import Caution, validate_against
from rig.errors import RigError, StoppedError
from rig.store import State, Store, runs
from rig.store.recorder import Recorder

_SUPERVISION_PERIOD_REAL_S = 0.1
_ESTIMATION_PERIOD_REAL_S = 0.25
_CLOSING_PATIENCE_S = 5.0
# By default a busy Python thread may keep a due tick waiting for 5 ms at each of its system calls.
_THREAD_SWITCH_S = 0.0002


@dataclass(frozen=True)
class Circumstances:
    """What a run is given beside its job."""

    resumptions: Mapping[str, Resumption] = field(default_factory=dict)
    run_key: str = field(default_factory=lambda: str(uuid.uuid4()))
    notify: tuple[str, ...] = ()
    cautions: tuple[Caution, ...] = ()


class Start(NamedTuple):
    """A run that has got under way."""

    session_ids: dict[str, int]
    warnings: list[str]


class Result(NamedTuple):
    """How a run ended."""

    session_ids: dict[str, int]
    outcomes: dict[str, Outcome]
    storage_failure: str | None
    bugs: list[BaseException]


class Run:
    """Owns a bench for the length of one job."""

    def __init__(
        self,
        job: Job,
        instruments: Instruments,
        clock: Clock,
        store: Store,
        circumstances: Circumstances | None = None,
    ) -> None:
        self.orders = {name: Orders() for name in job.cells}
        self._job = job
        self._instruments = instruments
        self._clock = clock
        self._store = store
        self._given = circumstances or Circumstances()
        self._climate = Climate(
            instruments.chamber, instruments.thermometers, list(job.cells), clock, self._warn_all
        )
        self._locks = InstrumentLocks(() if job.simulation else job.resources())
        self._guard: Guard | None = None
        self._channels: dict[str, Channel] = {}
        self._tasks: list[Task] = []
        self._pollers: list[Task] = []
        self._logs: dict[str, ChannelLog] = {}
        self._storage_failure: str | None = None

    def perform(
        self,
        on_start: Callable[[Start], None] = lambda _start: None,
        listener: Listener = lambda _channel, _event: None,
    ) -> Result:
        """Run to the end. Until `on_start` is called, a refusal is raised instead."""
        with ExitStack() as stack:
            stack.enter_context(obeying_signals(self.orders.values()))
            identities, cautions = self._take_bench(stack)
            self._start_channels(stack)
            last_command_id = self._store.last_command_id()
            session_ids = self._open_sessions(identities)
            recorder = self._start_recording(stack, session_ids, cautions, listener)
            by_session = {session_ids[name]: orders for name, orders in self.orders.items()}
            stack.enter_context(
                obeying_commands(self._store, by_session, last_command_id, self._locks)
            )
            stack.callback(self._end_channels)
            on_start(Start(session_ids, [caution.message for caution in cautions]))
            self._supervise(recorder)
            self._locks.describe("a run that is closing", is_leaving=True)
        channels = self._channels.items()
        return Result(
            session_ids,
            {name: channel.outcome for name, channel in channels if channel.outcome},
            self._storage_failure,
            [channel.bug for _, channel in channels if channel.bug],
        )

    def _take_bench(self, stack: ExitStack) -> tuple[dict[str, dict[str, str]], list[Caution]]:
        """Lock, connect and check, with nothing energised."""
        job, instruments, resumptions = self._job, self._instruments, self._given.resumptions
        self._locks.acquire(f"a run of {job.plan.name} that is starting")
        stack.callback(self._locks.release)
        stack.callback(instruments.close)
        identities = preflight.connect(instruments)
        for name, resumption in resumptions.items():
            preflight.require_same_instruments(identities[name], resumption)
        cautions = [*self._given.cautions, *validate_against(job, instruments)]
        for name in job.cells:
            if (
                name in resumptions
                and resumptions[name].may_be_on
                and instruments.cyclers[name].is_on()
            ):
                instruments.cyclers[name].off()
                message = f"channel {name} was still on: its charge in the gap is unknown"
                cautions.append(Caution("left-on", message, name))
            preflight.require_output_off(name, instruments.cyclers[name].is_on())
        climate = self._climate
        climate.poll_once()
        checkpoints = sorted(
            (one.checkpoint for one in resumptions.values()), key=lambda c: c.unix_s
        )
        target_c = checkpoints[-1].chamber_target_c if checkpoints else None
        preflight.require_safe_climate(job, climate, self._clock.now(), target_c)
        if target_c is not None:
            climate.set_target(target_c)
        return identities, cautions

    def _start_channels(self, stack: ExitStack) -> None:
        """Switch on at rest, under guard, and see that each channel finds its cell sound."""
        job, cyclers = self._job, self._instruments.cyclers
        # A full collection would look through every library's objects, for several ticks.
        gc.freeze()
        stack.callback(gc.unfreeze)
        if not job.simulation:
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(_THREAD_SWITCH_S)
            self._guard = Guard(
                job, cyclers, self._store.database.name, self._given.run_key, self._given.notify
            )
            stack.callback(self._guard.close)
        self._pollers = self._climate.start()
        stack.callback(self._close_climate)
        stack.callback(self._end_channels)
        for name in job.cells:
            self._channels[name] = channel = Channel(
                job,
                name,
                cyclers[name],
                self._climate,
                self._clock,
                self._guard.pulses[name] if self._guard else Pulse(),
                self.orders[name],
                self._given.resumptions.get(name),
            )
            self._tasks.append(self._clock.spawn(f"channel {name}", channel.run))
        gates = [channel.gate for channel in self._channels.values()]
        while True:
            self._clock.sleep(0.005)
            for gate in gates:
                if isinstance(gate.refusal, EndOfTest):
                    was_stopped = gate.refusal.outcome.state is State.STOPPED
                    raise (StoppedError if was_stopped else RigError)(
                        f"not started: {gate.refusal}"
                    )
                if gate.refusal:
                    raise gate.refusal
            if all(gate.is_ready for gate in gates):
                return

    def _open_sessions(self, identities: dict[str, dict[str, str]]) -> dict[str, int]:
        job, store, resumptions = self._job, self._store, self._given.resumptions
        if resumptions:
            runs.take_over(
                store, {r.session_id: r.checkpoint.samples for r in resumptions.values()}
            )
            session_ids = {name: one.session_id for name, one in resumptions.items()}
        else:
            setups = {name: job.setup(name, identities[name]) for name in job.cells}
            session_ids = runs.open_sessions(
                store, self._given.run_key, job.plan.name, job.bench.name, setups
            )
        numbers = ", ".join(map(str, session_ids.values()))
        self._locks.describe(f"session {numbers} of {store.database.name}")
        return session_ids

    def _start_recording(
        self,
        stack: ExitStack,
        session_ids: dict[str, int],
        cautions: list[Caution],
        listener: Listener,
    ) -> Recorder:
        """Give each channel its log and its estimators, and let it go."""
        job = self._job
        notifier = Notifier(self._given.notify, self._note_undelivered)
        announcer = Announcer(job.bench.name, listener, notifier)
        stack.callback(announcer.close)
        recorder = Recorder(self._store, list(session_ids.values()))
        stack.callback(self._close_recorder, recorder, notifier)
        stack.callback(self._close_climate)
        estimations = {}
        for name, session_id in session_ids.items():
            subject = f"session {session_id}, cell {job.cells[name].cell.id}"
            subject = f"simulated {subject}" if job.simulation else subject
            self._logs[name] = log = ChannelLog(
                recorder.journal(session_id), partial(announcer.announce, name, subject)
            )
            estimations[name] = Estimation(
                job, name, recorder.journal(session_id), log, self.orders[name]
            )
            if resumption := self._given.resumptions.get(name):
                log.time_s = resumption.checkpoint.time_s
                estimations[name].restore(self._store, session_id)
            for caution in cautions:
                if caution.channel in (None, name):
                    log.warn(caution.code, caution.message)
        # Where their alarms end the test, the speed of a simulation must not change when they do.
        period_s = min(_ESTIMATION_PERIOD_REAL_S * (1 if job.plan.stop_on else job.speed), 120.0)
        estimator = self._clock.spawn("estimators", partial(self._estimate, estimations, period_s))
        stack.callback(self._await, [estimator], period_s + _CLOSING_PATIENCE_S)
        for name, channel in self._channels.items():
            channel.gate.opened = (self._logs[name], estimations[name].feed)
        return recorder

    def _estimate(self, estimations: dict[str, Estimation], period_s: float) -> None:
        is_last_round = False
        while not is_last_round:
            self._clock.sleep(period_s)
            is_last_round = not any(task.is_alive() for task in self._tasks)
            for estimation in estimations.values():
                estimation.work()

    def _supervise(self, recorder: Recorder) -> None:
        period_s = min(_SUPERVISION_PERIOD_REAL_S * self._job.speed, 10.0)
        while any(task.is_alive() for task in self._tasks):
            self._clock.sleep(period_s)
            if self._job.simulation:
                recorder.wait_for_room()
            if failure := recorder.failure():
                self._demand_end(fault("storage", f"samples cannot be stored: {failure}"))
            if self._guard and (failure := self._guard.failure()):
                self._demand_end(fault("guardian", failure))

    def _demand_end(self, outcome: Outcome) -> None:
        for orders in self.orders.values():
            orders.demand_end(outcome)

    def _end_channels(self) -> None:
        """However the run is left, no channel outlives it."""
        self._demand_end(fault("aborted", "the run could not go on"))
        for channel in self._channels.values():
            channel.gate.is_cancelled = channel.orders.leave = True
        self._await(self._tasks, float("inf"))

    def _close_climate(self) -> None:
        self._climate.close()
        pollers, self._pollers = self._pollers, []
        self._await(pollers, _CLOSING_PATIENCE_S)
        if pollers and (target_c := self._climate.unmet_target_c()) is not None:
            self._warn_all("chamber", f"the chamber could not be set to {target_c:g} °C")

    def _warn_all(self, code: str, message: str) -> None:
        for log in list(self._logs.values()):
            log.warn(code, message)

    def _await(self, tasks: list[Task], patience_s: float) -> None:
        give_up_s = self._clock.now() + patience_s
        while any(task.is_alive() for task in tasks) and self._clock.now() < give_up_s:
            self._clock.sleep(0.02)

    def _note_undelivered(self) -> None:
        for log in self._logs.values():
            log.note("notify-failed", "a notification could not be delivered")

    def _close_recorder(self, recorder: Recorder, notifier: Notifier) -> None:
        notifier.flush()
        self._storage_failure = failure = recorder.close()
        if failure:
            endings = ((name, channel.outcome) for name, channel in self._channels.items())
            trips = {n: end.message for n, end in endings if end and end.state is State.TRIPPED}
            unsaved.leave(self._given.run_key, unsaved.Unsaved(failure, trips))
            notifier.send(f"{self._job.bench.name}: unsaved", failure)
            notifier.flush()
