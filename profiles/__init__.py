"""What to play: waveforms, drive cycles and the plan language. Data only."""

from profiles.errors import PlanError
from profiles.parser import parse_plan
from profiles.steps import Plan
from profiles.waveform import Mode, Profile, Table

__all__ = ["Mode", "Plan", "PlanError", "Profile", "Table", "parse_plan"]
