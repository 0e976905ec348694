"""What the package raises."""


class Error(Exception):
    """The base of the package's exceptions."""


class ModelError(Error, ValueError):
    """A declaration, its parameters or its engine are at fault. `line` and `column` count from 1."""

    line: int | None = None
    column: int | None = None


class DataError(Error, ValueError):
    """The data, or a saved file, cannot be used."""


class ToolchainError(Error, RuntimeError):
    """The model could not be built on this machine."""


class EstimateWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""
