"""PyBaMM's single particle model with electrolyte: a cell that shares no physics with ours."""

import os
from typing import Any

from drivers.sim.cell import Drive

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")

import pybamm

_KELVIN = 273.15
# At a cut-off the model freezes without raising, so those lie beyond where the cell is let go.
_CUT_OFFS_V, _REACH_V = (1.5, 4.6), (1.9, 4.5)
_INSTANT_S = 1e-4
_TOLERANCE_V = 1e-4
_MOST_TRIALS = 15
_RESISTANCE_OHM_AH = 0.15


class SpmeCell:
    """The LG M50 of Chen and others (2020), with lumped heating, scaled to any capacity."""

    def __init__(self, capacity_ah: float, rated_current_a: float, soc: float) -> None:
        self.soc = soc
        self.temperature_c = 25.0
        self.rated_current_a = rated_current_a
        self._capacity_ah = capacity_ah
        values = pybamm.ParameterValues("Chen2020")
        # The charge between the model's own 0 and 100 %, which is a little over its nominal 5 Ah.
        solver = pybamm.lithium_ion.ElectrodeSOHSolver(values)
        empty_x, full_x, _, _ = solver.get_min_max_stoichiometries()
        negative_ah = values.evaluate(pybamm.LithiumIonParameters().n.Q_init)
        self._scale = (full_x - empty_x) * negative_ah / capacity_ah
        values.set_initial_state(soc)
        values.update(
            {
                "Current function [A]": "[input]",
                "Ambient temperature [K]": "[input]",
                "Lower voltage cut-off [V]": _CUT_OFFS_V[0],
                "Upper voltage cut-off [V]": _CUT_OFFS_V[1],
            }
        )
        model = pybamm.lithium_ion.SPMe({"thermal": "lumped", "heat of mixing": "false"})
        self._simulation = pybamm.Simulation(model, parameter_values=values)
        self._simulation.build()
        self._resistance_ohm = _RESISTANCE_OHM_AH / capacity_ah
        self._state: Any = None
        self._state, self._emf_v = self._try(0.0, 1.0, self.temperature_c)

    def advance(self, drive: Drive, duration_s: float, air_c: float) -> tuple[float, float]:
        low_v, high_v = _REACH_V
        drive = drive._replace(
            min_v=min(max(drive.min_v, low_v), high_v), max_v=min(max(drive.max_v, low_v), high_v)
        )
        emf_v, resistance_ohm = self._emf_v, self._resistance_ohm
        current_a = drive.current(emf_v, resistance_ohm)
        if duration_s < _INSTANT_S:
            return emf_v + current_a * resistance_ohm, current_a

        # Under a voltage bound the current is found by the secant method, each trial a real step.
        best: tuple[Any, float, float] | None = None
        previous: tuple[float, float] | None = None
        for _ in range(_MOST_TRIALS):
            state, voltage_v = self._try(current_a, duration_s, air_c)
            if state is not None:
                best = (state, voltage_v, current_a)
            if previous and (slope := (voltage_v - previous[0]) / (current_a - previous[1])) > 0:
                resistance_ohm = slope
            previous = (voltage_v, current_a)
            next_a = drive.current(voltage_v - current_a * resistance_ohm, resistance_ohm)
            if abs(next_a - current_a) * resistance_ohm < _TOLERANCE_V:
                break
            current_a = next_a
        self._state, voltage_v, current_a = best or (*self._try(0.0, duration_s, air_c), 0.0)
        self._emf_v = voltage_v - current_a * self._resistance_ohm
        self.soc += current_a * duration_s / 3600 / self._capacity_ah
        kelvin = self._state["Volume-averaged cell temperature [K]"].entries[-1]
        self.temperature_c = float(kelvin) - _KELVIN
        return voltage_v, current_a

    def _try(self, current_a: float, duration_s: float, air_c: float) -> tuple[Any, float]:
        """The state after a step and its voltage, or no state and the cut-off that was hit."""
        inputs = {
            "Current function [A]": -current_a
            * self._scale,  # PyBaMM counts discharge as positive.
            "Ambient temperature [K]": air_c + _KELVIN,
        }
        simulation = self._simulation
        try:
            state = simulation.solver.step(
                self._state, simulation.built_model, duration_s, inputs=inputs, save=False
            )
        except pybamm.SolverError:
            state = None
        if state is None or state.termination != "final time":
            return None, _CUT_OFFS_V[current_a > 0]
        return state, float(state["Voltage [V]"].entries[-1])
