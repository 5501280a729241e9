"""State that survives a crash: saved as JSON, and restored bit for bit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from estimators.errors import SettingsError
from estimators.ocv import OcvCurve
from estimators.settings import Settings


class Saveable:
    """Saves every attribute but settings and curves, so that none can be forgotten."""

    def state(self) -> dict[str, Any]:
        """A copy of all that was learned, fit for `json.dumps`."""
        return {name: _plain(value) for name, value in self._variables().items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from the `state()` of an object that was made with the same arguments."""
        variables = self._variables()
        if variables.keys() != state.keys():
            raise SettingsError("the saved state is of another estimator, or another version")
        for name, present in variables.items():
            if isinstance(present, Saveable):
                present.restore(state[name])
            elif isinstance(present, np.ndarray):
                present[...] = state[name]
            else:
                setattr(self, name, _plain(state[name]))

    def _variables(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(value, Settings | OcvCurve)
        }


def _plain(value: Any) -> Any:
    if isinstance(value, Saveable):
        return value.state()
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _plain(item) for item in value]
    return value
