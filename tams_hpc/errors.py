"""The errors that are reported as a message, with no traceback."""


class TamsError(Exception):
    """The work cannot go on. The message names the cause and, where there is one, the remedy."""

    exit_status = 1


class InputError(TamsError, ValueError):
    """A setting or a model is wrong.

    Attributes:
        key: The setting at fault, as "section.key" or "section", so that its line can be shown.
    """

    exit_status = 2

    def __init__(self, *message: object, key: str | None = None) -> None:
        super().__init__(*message)
        self.key = key


class ModelError(TamsError):
    """A model's own code raised an exception, perhaps on one of its ranks only."""


class SharedModelError(ModelError):
    """A model's own code raised an exception, and all of its ranks have been told."""


class SolverError(TamsError):
    """An iteration did not converge, or a state is not finite."""


class NotFiniteError(SolverError):
    """A function of the model gave NaN or infinity. Its arguments are its role, and the state."""

    def __str__(self) -> str:
        return "the {} is not finite at {}".format(*self.args)


class ReplayError(TamsError):
    """A path did not retrace itself on the same noise."""


def survivable(is_spread: bool) -> tuple[type[TamsError], ...]:
    """The failures of a trial path after which the work can go on.

    If the model is spread over ranks, its own error may be that of one rank alone, and the others
    would wait for ever.
    """
    return SolverError, SharedModelError if is_spread else ModelError
