"""Sessions written straight to the store, from a circuit whose response has a closed form."""

import math

from rig.store import Sample, Setup, State, Step, writing

R0_OHM, R1_OHM, TAU_S = 0.05, 0.02, 20.0


class Record:
    """A cell with one RC pair and an OCV of 3 V + 1.2 V x SOC, which keeps 99 % of a charge."""

    def __init__(self, soc=0.5, capacity_ah=1.0, period_s=1.0):
        self.soc, self.capacity_ah, self.period_s = soc, capacity_ah, period_s
        self.cycle, self.time_s, self.polarisation_v = 0, 0.0, 0.0
        self.counters = [0.0] * 4
        self.steps, self.samples = [], []

    def step(self, current_a, seconds=math.inf, until_v=None, kind=None, text=None):
        """Start a step, and hold the current."""
        kind = kind or ("charge" if current_a > 0 else "discharge" if current_a else "rest")
        number = len(self.steps) + 1
        self.steps.append(
            Step(number, self.cycle, kind, text or kind, self.time_s, len(self.samples))
        )
        if not self.samples:
            self.sample(0.0, 0.0)
        return self.hold(current_a, seconds, until_v)

    def hold(self, current_a, seconds=math.inf, until_v=None):
        """Go on within the present step."""
        end_s = self.time_s + seconds
        while self.time_s < end_s - 1e-6:
            voltage_v = self.sample(current_a, self.period_s)
            if until_v is not None and (voltage_v - until_v) * current_a >= 0:
                break
        return self

    def sample(self, current_a, interval_s, flags=0, temperature_c=25.0):
        self.time_s += interval_s
        ah = current_a * interval_s / 3600
        self.soc += ah * (0.99 if ah > 0 else 1) / self.capacity_ah
        decay = math.exp(-interval_s / TAU_S)
        self.polarisation_v = decay * self.polarisation_v + (1 - decay) * R1_OHM * current_a
        voltage_v = 3 + 1.2 * self.soc + R0_OHM * current_a + self.polarisation_v
        self.counters[ah < 0] += abs(ah)
        self.counters[2 + (ah < 0)] += abs(ah) * voltage_v
        readings = (self.time_s, current_a, voltage_v, temperature_c, None)
        place = (len(self.steps), self.cycle, flags)
        self.samples.append(Sample(len(self.samples), *readings, *place, *self.counters))
        return voltage_v

    def cycles(self, how_many):
        for _ in range(how_many):
            self.cycle += 1
            self.step(1, until_v=4.2).step(0, 600).step(-1, until_v=3.0).step(0, 600)
        return self

    def save(self, store, *rows, setup=None, name="test", state=State.COMPLETED, **columns):
        with store.database.write() as connection:
            session_id = writing.create_session(
                connection, setup or Setup(), name=name, state=state, **columns
            )
            writing.append(connection, session_id, [*self.steps, *self.samples, *rows])
        return session_id
