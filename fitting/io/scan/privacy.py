"""Keeping a patient's identifiers off the screen. Operators type them into a series' description, in any spelling."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterable

from ..readers.description import Origin

_MONTH = "jan|feb|mar|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_DATE = re.compile(
    rf"(?<!\d)\d{{1,4}}([./-])(\d\d?|[ivx]{{1,4}})\1\d{{2,4}}|\d\W?(st|nd|rd|th)?[\W_]*({_MONTH})[a-z]*[\W_]*\d|"
    rf"(?<![a-z])({_MONTH})[a-z]*[\W_]*\d\d?(st|nd|rd|th)?[\W_]+\d|\d{{6}}"
)
# Letters that Unicode does not take apart into a plain letter and an accent.
_PLAIN_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe", "þ": "th", "ı": "i"})


def without_identifiers(text: str, origins: Iterable[Origin]) -> str:
    """The text, or nothing if it may hold the name, the ID or the birth date of one of these patients.

    Dates and long numbers are withheld even if the headers do not confirm them.
    """
    plain = _plain(text)
    if _DATE.search(plain):
        return ""
    for origin in origins:
        if _names(plain, origin.patient_name) or _identifies(plain, origin.patient_id):
            return ""
        if _dates(plain, re.sub(r"\D", "", origin.birth_date)):
            return ""
    return text


def _plain(text: str) -> str:
    """In lower case, without accents, and with Müller, Mueller and Muller alike."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_PLAIN_LETTERS))
    return re.sub("(?<=[aou])e", "", "".join(letter for letter in letters if not unicodedata.combining(letter)))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text)


def _names(text: str, name: str) -> bool:
    """Whole or shortened, misspelt, run together or as initials."""
    words, name_parts = _words(text), _words(_plain(name))[:6]
    pairs = list(itertools.permutations(name_parts, 2))
    short_forms = {form for a, b in pairs for form in (a + b, a[0] + b, a + b[0], a[0] + b[0])}
    short_forms |= {word for word in name_parts if len(word) > 1} | set(
        map("".join, itertools.permutations(word[0] for word in name_parts))
    )
    initials = {a + b for a, b in itertools.pairwise(words) if len(a) == len(b) == 1}
    if {form for form in short_forms if len(form) > 1} & {*words, *initials}:
        return True
    for part in name_parts:
        if len(part) > (2 if part.isascii() else 0) and part in "".join(words):
            return True
        long_words = [word for word in words if len(word) > 3]
        if any(part.startswith(word) for word in long_words) or difflib.get_close_matches(part, long_words, 1, 0.75):
            return True
    return False


def _identifies(text: str, identifier: str) -> bool:
    """With or without its letters, leading zeros and separators, or by any four of its digits in a row."""
    identifier = _plain(identifier)
    digits, typed = re.sub(r"\D", "", identifier).lstrip("0"), re.sub(r"[\W_]", "", text)
    pieces = [digits[start : start + 4] for start in range(len(digits) - 3)]
    pieces += [piece for piece in (re.sub(r"[\W_]", "", identifier), digits, *_words(identifier)) if len(piece) > 2]
    is_short_number = digits and digits in (number.lstrip("0") for number in re.findall(r"(?<![a-z])\d+", text))
    return any(piece in typed for piece in pieces) or bool(is_short_number and len(digits) > 1)


def _dates(text: str, birth_date: str) -> bool:
    """By the year, or by the day, month and year in any order, with or without leading zeros."""
    if len(birth_date) != 8:
        return False
    typed = re.sub(r"[\W_]", "", text).replace("0", "")
    fields = [field.replace("0", "") for field in (birth_date[2:4], birth_date[4:6], birth_date[6:])]
    return birth_date[:4] in text or any("".join(order) in typed for order in itertools.permutations(fields))
