"""Online estimators: samples in, estimates out. No I/O and no clock."""

from estimators.errors import SettingsError

__all__ = ["SettingsError"]
