"""The package's exceptions and warnings."""


class ConvergenceError(RuntimeError):
    """A solve failed, even with smaller steps, or too many members were lost."""


class DivergenceWarning(UserWarning):
    """The innovations show that the filter is far more wrong than it claims."""


class MemberWarning(UserWarning):
    """A member failed and was replaced."""
