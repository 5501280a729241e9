"""What a user can get wrong."""


class PlanError(ValueError):
    """A mistake in a plan or a profile. The message names the file, the line and the mend."""
