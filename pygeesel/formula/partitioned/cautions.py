"""Warnings from many partitions, merged into those that the whole data would give."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

_COUNT = re.compile(r"(?<= )\d[\d,]*(?= of the values )")
_EXAMPLES = re.compile(r" (cannot read|does not list|has the values) .*", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Cautions:
    """Messages by their words without a count or examples. Counts add; the first examples stay."""

    messages: dict[str, str]

    @classmethod
    def of(cls, messages: Iterable[str]) -> Cautions:
        return cls({_EXAMPLES.sub(r" \1", _COUNT.sub("", m)): m for m in messages if m})

    def __add__(self, later: Cautions) -> Cautions:
        messages = dict(self.messages)
        for stem, message in later.messages.items():
            if stem in messages and (count := _COUNT.search(message)):
                earlier = _COUNT.findall(messages[stem])[0]
                both = int(earlier.replace(",", "")) + int(count[0].replace(",", ""))
                messages[stem] = _COUNT.sub(f"{both:,}", message, count=1)
            messages.setdefault(stem, message)
        return Cautions(messages)

    def __or__(self, again: Cautions) -> Cautions:
        """Merge with another look at the same rows, or at some of them."""
        new = {stem: m for stem, m in again.messages.items() if stem not in self.messages}
        return Cautions(self.messages | new)
