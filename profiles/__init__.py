"""What to play: waveforms, drive cycles and the plan language. Data only."""

from profiles.errors import PlanError

__all__ = ["PlanError"]
