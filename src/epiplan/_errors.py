"""The errors that users meet."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral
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


def require_count(value: int | None, option: str, least: int, most: int | None = None) -> None:
    """Refuse an option that is given, but is not a whole number within its bounds."""
    if value is not None and not (isinstance(value, Integral) and least <= value <= (most or value)):
        allowed = f" from {least} to {most:,}" if most else f", {least} or more"
        raise InputError(f"{value} cannot be used here", f"Give a whole number{allowed}.", option)


def require_risk(risk: float | None) -> None:
    if risk is not None and not 0 < risk < 1:
        raise InputError(f"the risk is {risk:g}", "Give a share between 0 and 1: 0.05 is 5%.", "--risk")
