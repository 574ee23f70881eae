"""The one error that users are meant to see."""


class InputError(Exception):
    """Bad input. Each problem names the file, the element and the cause; the command exits 2."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)
