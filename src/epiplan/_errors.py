"""The errors that users meet."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class EpiplanError(Exception):
    """A job could not be done, for a reason that the message explains. Commands exit with status 1."""


class InputError(EpiplanError, ValueError):
    """Bad input: the message names the place, the cause and a remedy. Commands exit with status 2."""

    def __init__(self, cause: str, remedy: str = "", place: str = "") -> None:
        self.cause, self.remedy, self.place = cause, remedy, place
        super().__init__(f"{place}: " * bool(place) + cause.rstrip(".") + "." + f" {remedy}" * bool(remedy))

    def at(self, place: str) -> "InputError":
        """The same error at `place`, unless it already knows where it is."""
        return self if self.place else InputError(self.cause, self.remedy, place)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause, self.remedy, self.place)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A remedy for a misspelt word: the nearest choice, or else the choices."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    if near := get_close_matches(word, known, n=1) or [
        folded[match] for match in get_close_matches(word.casefold(), folded, n=1)
    ]:
        return f"Did you mean '{near[0]}'?"
    if not known:
        return "None is defined."
    return f"Choose from: {', '.join(known[:12])}{', …' if len(known) > 12 else '.'}"
