"""The user's own words for the origin, the event and the delay, in sentences and on plots."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from bayeshiv.errors import DataError, one_of

#: For each key of `labels`, our own word and its plural.
type Terms = Mapping[str, tuple[str, str]]

TERMS: Terms = {key: (key, f"{key}s") for key in ("origin", "event", "delay")}
INFECTION_TERMS: Terms = {
    "origin": ("infection", "infections"),
    "event": ("diagnosis", "diagnoses"),
    "delay": ("incubation", "incubations"),
}


@dataclass(frozen=True)
class Words:
    """Calling it rewords one of our texts. Names in quotes or backticks, and those in `kept`, stay as they are.

    >>> words = Words.of({"origin": "infection", "event": "AIDS"}, ["origin unknown"])
    >>> words("Origins for origin unknown: an origin, then the event. Give `origin`.")
    'Infections for origin unknown: an infection, then AIDS. Give `origin`.'
    >>> words.meaning("the median delay")
    'the median time from infection to AIDS'
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    kept: tuple[str, ...] = ()
    terms: Terms = field(default_factory=lambda: TERMS)

    @classmethod
    def of(cls, given: object, kept: Iterable[str | None] = (), terms: Terms = TERMS) -> Self:
        if not isinstance(given, Mapping | None):
            raise DataError(f'`labels` must be a mapping such as {{"origin": "infection"}}, not {str(given)[:60]!r}.')
        for key, word in (given or {}).items():
            one_of("key in `labels`:", key, list(terms))
            if not isinstance(word, str) or not word.strip():
                raise DataError(f"`labels` must give a word for {key}, not {word!r}.")
        labels = {key: word.strip() for key, word in (given or {}).items() if word.strip() != terms[key][0]}
        return cls(labels, tuple(filter(None, (*kept, *labels.values()))), terms)

    def __call__(self, text: str) -> str:
        if not self.labels:
            return text
        # Reworded text is kept too, so that rewording twice changes nothing.
        own = {self._plural(term) for term in self.labels} | {*self.kept}
        names = [rf"(?i:\b{re.escape(item)}\b)" for item in sorted(own, key=len, reverse=True)]
        kept = "|".join([r"`[^`]*`", r"(?<!\w)'[^']*'", r'"[^"]*"', *names])
        terms = "|".join(word for key in self.labels for word in self.terms[key])
        return re.sub(rf"{kept}|(?i:\b(?P<article>(?:an?|the) )?(?P<term>{terms})\b)", self._word, text)

    def _plural(self, term: str) -> str:
        word = self.labels[term]
        if not word.split()[-1].islower():
            return f"{word} {self.terms[term][1]}"
        for ending, plural in ((r"is$", "es"), (r"(?<=[^aeiou])y$", "ies"), (r"(?<=[sxz])$|(?<=[cs]h)$", "es")):
            if re.search(ending, word):
                return re.sub(ending, plural, word)
        return f"{word}s"

    def _word(self, found: re.Match[str]) -> str:
        if not found["term"]:
            return found[0]
        ours, article = found["term"].lower(), (found["article"] or "").lower()
        term = next(key for key in self.labels if ours in self.terms[key])
        many = ours == self.terms[term][1]
        word = self._plural(term) if many else self.labels[term]
        if not (many or word.split()[-1].islower()):  # a name, such as AIDS
            article = ""
        elif article in ("a ", "an "):
            article = "an " if word[0].lower() in "aeiou" else "a "
        text = article + word
        return text[0].upper() + text[1:] if found[0][0].isupper() else text

    def meaning(self, text: str) -> str:
        """As a call, but a closing "delay" with no label of its own is spelled out."""
        if set(self.labels) == {"origin", "event"} and text.endswith(" delay"):
            return f"{self(text.removesuffix('delay'))}time from {self.labels['origin']} to {self.labels['event']}"
        return self(text)
