"""The exceptions that pass between a limit state, an estimator and its caller."""


class SettingError(ValueError):
    """A method, a setting or a limit state that cannot be used. `key` names the one at fault."""

    def __init__(self, message: str, key: str | None = None):
        super().__init__(message)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class BudgetExhausted(Exception):
    """The next batch would pass the cap on calls. The run ends with its last offered estimate."""


class Interrupted(Exception):
    """Raised by a limit state to stop the run, which ends with its last offered estimate."""
