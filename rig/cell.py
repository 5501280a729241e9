"""What a cell file says."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Limits(_Table):
    """The cell's safe operating area. Currents are magnitudes."""

    min_voltage_v: NotNegative
    max_voltage_v: Positive
    max_charge_current_a: NotNegative
    max_discharge_current_a: NotNegative
    min_temperature_c: float
    max_temperature_c: float
    trip_margin_v: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    max_temperature_rise_c_per_min: Positive = 10.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError("min_voltage_v must be below max_voltage_v")
        if self.min_temperature_c >= self.max_temperature_c:
            raise ValueError("min_temperature_c must be below max_temperature_c")
        return self


class Ocv(_Table):
    """Open-circuit voltage: a table against `soc`, or a polynomial in it."""

    soc: tuple[float, ...] | None = None
    voltage_v: tuple[float, ...] | None = None
    charge_v: tuple[float, ...] | None = None
    discharge_v: tuple[float, ...] | None = None
    polynomial: tuple[float, ...] | None = None
    """Coefficients k0, k1, ... of ascending powers of SOC."""


class Model(_Table):
    """An equivalent circuit against `soc`, which makes the simulator a twin of the cell."""

    soc: tuple[float, ...]
    r0_ohm: tuple[Positive, ...]
    r1_ohm: tuple[Positive, ...]
    c1_f: tuple[Positive, ...]
    r2_ohm: tuple[Positive, ...] | None = None
    c2_f: tuple[Positive, ...] | None = None
    ocv_correction_v: tuple[float, ...] | None = None
    """Added to the `voltage_v` curve of `[ocv]`."""
    temperature_c: float = 25.0
    """The temperature at which the values hold."""


class Cell(_Table):
    """One cell. `limits` is needed to run a test; analysis does without it."""

    id: str
    capacity_ah: Positive
    limits: Limits | None = None
    ocv: Ocv | None = None
    model: Model | None = None
    estimators: dict[str, dict[str, bool | int | float | str]] = {}
    """Settings by estimator name, as `tune` keeps them."""
