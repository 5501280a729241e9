import numpy as np
import pytest

from estimators import OcvCurve, SettingsError

SOC, VOLTS = [0.0, 0.1, 0.7, 1.0], [3.0, 3.5, 3.8, 4.2]


def test_a_table_interpolates_as_numpy_does_and_inverts():
    curve = OcvCurve(SOC, VOLTS)
    for soc in np.linspace(0, 1, 41):
        assert curve.voltage(soc) == pytest.approx(np.interp(soc, SOC, VOLTS))
        assert curve.soc_at(curve.voltage(soc)) == pytest.approx(soc)


def test_beyond_its_ends_the_voltage_goes_on_but_the_soc_does_not():
    curve = OcvCurve([0.2, 0.8], [3.4, 4.0])
    assert curve.voltage(0.0) == pytest.approx(3.2)
    assert (curve.soc_at(1.0), curve.soc_at(9.0)) == (0.0, 1.0)


def test_a_flat_stretch_can_be_inverted():
    curve = OcvCurve([0, 0.5, 1], [3.0, 3.3, 3.3])
    assert 0.5 <= curve.soc_at(3.3) <= curve.soc_at(3.4) == 1.0


def test_branches_lie_at_plus_and_minus_one():
    curve = OcvCurve([0, 1], [3.0, 4.0], charge_v=[3.1, 4.1], discharge_v=[2.98, 3.98])
    found = [curve.voltage(0.5, branch) for branch in (-1, 0, 0.5, 1)]
    assert found == pytest.approx([3.48, 3.5, 3.55, 3.6])


def test_a_polynomial_has_its_constant_first():
    coefficients = [3.0, 2.5, -3.0, 1.7]
    curve = OcvCurve.from_polynomial(coefficients)
    for soc in (0.0, 0.1234, 0.777, 1.0):
        assert curve.voltage(soc) == pytest.approx(np.polyval(coefficients[::-1], soc), abs=1e-6)


@pytest.mark.parametrize(
    ("soc", "volts"), [([0], [3]), ([1, 0], [3, 4]), ([0, 1], [3]), ([0, 1], [3, np.nan])]
)
def test_a_malformed_table_is_refused(soc, volts):
    with pytest.raises(SettingsError, match="OCV curve needs"):
        OcvCurve(soc, volts)
