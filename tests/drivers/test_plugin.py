"""The example of docs/adding-a-driver.md, installed through its entry points and under contract."""

import re
import sys
from pathlib import Path

import pytest
from pydantic import ValidationError

from drivers import Bench
from drivers.testing import CyclerContract, Harness
from drivers.testing.cyclers import Running
from tests.drivers.tables import with_chamber, with_cycler

PAGE = (Path(__file__).parents[2] / "docs" / "adding-a-driver.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    for name, code in re.findall(r"```python\n# (acme\w*\.py)\n(.*?)```", PAGE, re.DOTALL):
        (folder / name).write_text(code, encoding="utf-8")
    groups = re.findall(r'\[project\.entry-points\."(.*)"\]\n(.*) = "(.*)"', PAGE)
    info = folder / "acme-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (info / "entry_points.txt").write_text("".join("[{}]\n{} = {}\n".format(*g) for g in groups))
    sys.path.insert(0, str(folder))
    yield
    sys.path.remove(str(folder))


class TestAcme(CyclerContract):
    transports = ("memory",)

    @pytest.fixture
    def table(self):
        return {"driver": "acme-100"}


def test_a_plug_in_is_refused_in_another_role():
    with pytest.raises(ValidationError, match="not a chamber"):
        Bench.model_validate(with_chamber({"driver": "acme-100", "resource": "COM1"}))


def test_the_contract_catches_a_driver_with_the_sign_wrong(monkeypatch):
    import acme

    drive = acme.Acme._drive
    monkeypatch.setattr(acme.Acme, "_drive", lambda self, amps, *rest: drive(self, -amps, *rest))
    with Harness(with_cycler({"driver": "acme-100"})) as rig, pytest.raises(AssertionError):
        CyclerContract().test_positive_charges_and_rest_is_not_clamped(Running(rig))
