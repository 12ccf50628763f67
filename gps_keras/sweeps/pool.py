"""What the scheduler needs from a place that runs attempts."""

from typing import Protocol

from gps_keras.sweeps.attempt import Attempt, Outcome


class Pool(Protocol):
    """Attempts are known by the name of their run.

    Attributes:
        size: How many attempts it takes at a time.
        description: Where and how they run, to follow the word "Running".
    """

    size: int
    description: str

    def submit(self, name: str, attempt: Attempt) -> None: ...

    def ended(self) -> list[tuple[str, Outcome]]:
        """The attempts that have ended since the last call. It does not wait."""

    def stop(self) -> None:
        """Asks every attempt to save its run and end."""

    def close(self) -> None:
        """Ends whatever is left, and lets go of the place."""
