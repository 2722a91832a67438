"""The errors that gridpact raises on purpose."""


class InputError(ValueError):
    """A file or an argument is wrong. The message names the place and the fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(problems[0])
        self.problems = problems


class PeerError(Exception):
    """Another node sent something that must be dropped. The reason is a short, fixed phrase."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason = reason


class SolverError(Exception):
    """A numerical method gave no answer."""


class CheckFailed(Exception):
    """The input was fine, but a run or a verification did not succeed."""
