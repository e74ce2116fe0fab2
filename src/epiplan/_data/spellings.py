"""The ways to spell one date, week or month. `dates.py` decides what a whole column of them means."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from epiplan._data.cells import fold


class Spelling(NamedTuple):
    """The numbers in a cell, and as much as the cell alone says about their meaning."""

    form: Literal["ymd", "open", "dotted", "short", "week", "iso_week", "month", "year_and_number"]
    numbers: tuple[int, ...]


# The beginnings of month names in the languages of Europe and the Americas, without accents.
_MONTHS = [
    re.compile(beginnings)
    for beginnings in (
        "jan|ene|gen|sty|led|oca|tammi|янв|ιαν",
        "feb|fev|lut|unor|sub|helmi|фев|φεβ",
        "mar(?!ras)|mrz|maer|maa(?!nd)|mrt|brez|мар|μαρ",
        "apr|avr|abr|kwi|dub|nis|huhti|апр|απρ",
        "may|mai|mag|mei|maj|kvet|touko|ма[ия]|μαι",
        "jun|juin|giu|cze|cerv(en|na)$|haz|kesa|июн|ιουν",
        "jul|juil|lug|lip|cervenc|cervenec|tem|heina|июл|ιουλ",
        "aug|aou|ago|sie|srp|agu|elo|авг|αυγ",
        "sep|set|wrz|zar|eyl|syys|сен|σεπ",
        "oct|okt|ott|out|paz|rij|eki|loka|окт|οκτ",
        "nov|lis|kas|marras|ноя|νοε",
        "dec|dez|dic|des|gru|pro|ara|joulu|дек|δεκ",
    )
]
_WEEK = r"(?:w|wk|cw|kw|ew|se|s|v|week|woche|sem|semaine|semana|settimana|vecka|uge|uke|viikko|epi ?week)"
_TIME = re.compile(
    r"(?:t|,? (?:at )?|:)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|[a-z]{3,4})?"
    r" ?(?:[-+]\d\d:?\d{0,2})?(?=$| \d{4}$)"
)
_YEAR = r"((?:1[89]|2[01])\d\d)"
_FORMS = [
    (form, re.compile(pattern), order)
    for form, pattern, order in (
        ("ymd", rf"{_YEAR} ?[-/.年년_ ] ?(\d\d?) ?[-/.月월_ ] ?(\d\d?) ?[.日일]?", (1, 2, 3)),
        ("ymd", rf"{_YEAR}(0[1-9]|1[012])([0-3]\d)(?:\.0)?", (1, 2, 3)),
        ("dotted", rf"(\d\d?)\. ?(\d\d?)\. ?{_YEAR}\.?", (1, 2, 3)),
        ("open", rf"(\d\d?)[-/_ ](\d\d?)[-/_ ]{_YEAR}", (1, 2, 3)),
        ("short", r"(\d\d?)([-/.])(\d\d?)\2(\d\d)", (1, 3, 4)),
        ("iso_week", rf"{_YEAR}[- ]?k?w(\d\d)", (1, 2)),
        ("week", rf"{_YEAR}[-/_,. ]*{_WEEK}[-_. ]*(\d\d?)", (1, 2)),
        ("week", rf"{_YEAR} ?[年년] ?第?(\d\d?) ?[週周주]", (1, 2)),
        ("week", rf"{_WEEK}[-_. ]*(\d\d?)(?:[-/_,. ]+| of | de ){_YEAR}", (2, 1)),
        ("month", rf"{_YEAR}[- ]?m(\d\d?)", (1, 2)),
        ("month", rf"{_YEAR} ?[年년] ?(\d\d?) ?[月월]", (1, 2)),
        ("year_and_number", rf"{_YEAR}(?:[-/_ ]|(?=\d\d))(\d\d?)(?:\.0)?", (1, 2)),
        ("year_and_number", rf"(\d\d?)[-/]{_YEAR}", (2, 1)),
    )
]
_WEEKDAY_BEFORE = re.compile(r"^[^\W\d]{2,12}[.,]* (?=\d+[-/.]\d+[-/.]\d)")
_REMARK_AFTER = re.compile(r" ?(\*+|\([^\W\d]+\)|\[[^]]*\])$")
_SPAN = re.compile(r" (?:-|to|bis|au|al|a) | ?~ ?|(?<=\d{4}-\d\d-\d\d)/")


@lru_cache(maxsize=4096)
def spellings(cell: str) -> tuple[Spelling, ...]:
    """The one date in a cell, or the two that bound a period, or nothing."""
    if not 5 <= len(cell) <= 80:
        return ()
    text = _REMARK_AFTER.sub("", fold(cell)).strip("'")
    found = [_spelling(part) for part in _SPAN.split(text, maxsplit=1)]
    if len(found) == 2 and None in found:
        found = [_spelling(text)] if len(re.findall(r"\d+", text)) <= 2 else []
    return tuple(one for one in found if one)


def month_number(word: str) -> int | None:
    """The month that a folded word names."""
    return next((i for i, month in enumerate(_MONTHS, 1) if len(word) < 13 and month.match(word)), None)


def full_year(year: int) -> int:
    """A year of two digits, by the rule of POSIX."""
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def _spelling(text: str) -> Spelling | None:
    text = _WEEKDAY_BEFORE.sub("", _TIME.sub("", text))
    for form, pattern, order in _FORMS:
        if found := pattern.fullmatch(text):
            numbers = tuple(int(found[i]) for i in order)
            if form != "year_and_number" or 1 <= numbers[1] <= 53:
                return Spelling(form, numbers)  # type: ignore[arg-type]
    return _with_month_name(text)


def _with_month_name(text: str) -> Spelling | None:
    names = [word for word in re.findall(r"[^\W\d_]{3,}", text) if word != "del"]
    digits = re.findall(r"\d+", text)
    # A weekday may come first, and 'martes' or 'mardi' looks like March: the month is the last name.
    month = month_number(names[-1]) if 1 <= len(names) <= 2 else None
    if month is None or "week" in text:
        return None
    years = [int(text) for text in digits if re.fullmatch(_YEAR, text)]
    small = [int(text) for text in digits if len(text) <= 2]
    if len(years) == len(digits) == len(names) == 1:
        return Spelling("month", (years[0], month))
    if len(digits) == 2 and len(years) == len(small) == 1:
        return Spelling("ymd", (years[0], month, small[0]))
    if len(digits) == len(small) == 2 and len(digits[1]) == 2:
        return Spelling("ymd", (full_year(small[1]), month, small[0]))
    return None
