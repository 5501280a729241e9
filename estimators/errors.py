"""What a caller can get wrong."""


class SettingsError(ValueError):
    """An unknown estimator, a bad setting, or a cell that lacks what the estimator needs."""
