"""The one error that users are meant to see."""

_MOST_PROBLEMS, _MOST_CHARACTERS = 200, 2000


class InputError(Exception):
    """Bad input. Each problem names the file, the element and the cause; the command exits 2."""

    def __init__(self, *problems: str) -> None:
        if len(problems) > _MOST_PROBLEMS:
            problems = (*problems[: _MOST_PROBLEMS - 1], "and more: mend these first")
        self.problems = tuple(map(_shortened, problems))
        super().__init__(*self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


def _shortened(problem: str) -> str:
    """One that quotes a huge value keeps its place, at the start, and its cause, at the end."""
    end = _MOST_CHARACTERS // 4
    return problem if len(problem) <= _MOST_CHARACTERS else f"{problem[:end]} ... {problem[-end:]}"
