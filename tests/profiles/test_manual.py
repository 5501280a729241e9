import re
from pathlib import Path

import pytest

from profiles import PlanError, parse_plan
from profiles.library import BUILTIN_NAMES

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", BUILTIN_NAMES)
def test_the_table_of_profiles_is_true(name):
    profile = parse_plan(f"Play {name} at 1 W", "p").body[0].profile
    row = re.search(rf"^\| `{name}` \|.*", page("profiles.md"), re.MULTILINE)[0]
    _, _, duration_s, _, _, mean, charge = map(str.strip, row.strip("|").split("|"))
    assert float(duration_s) == profile.duration_s
    assert mean == f"{profile.mean(0, profile.duration_s):.1%}".replace("-", "−")
    assert charge == f"{profile.largest_charge:.1%}"


def test_the_example_mistakes_are_real():
    with pytest.raises(PlanError) as caught:
        parse_plan("\nCharge at 1,500 mA until 4.2 V\n\n\nDischarge at 1C until > 3 V", "life.plan")
    assert f"Error: {caught.value}\n" in page("plans.md")
