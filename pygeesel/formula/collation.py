"""Order strings as R does in an en_US locale, without needing that locale.

This follows the Unicode Collation Algorithm: letters decide first, then accents, then case (lower
first). Spaces, punctuation and symbols come before digits, and digits before letters.
"""

import unicodedata
from functools import lru_cache

_PUNCTUATION = "\t\n\v\f\r _-‐‒–—―,;:!¡?¿.·'‘’‚‹›\"“”„«»()[]{}§¶@*/\\&#%‰†‡•"  # noqa: RUF001
_SYMBOLS = "`´¨^¯¸°©®←→↑↓+±÷×<=>¬|¦~−⁄"  # noqa: RUF001
_CURRENCIES = "¤¢$£¥"
_ACCENTS = (
    "\u0313\u0314\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328"
    "\u0304\u0335"
)
# Letters that Unicode does not decompose, but that sort as if it did.
_EXPANSIONS = {
    "ß": "s\u036fs",
    "æ": "a\u036fe",
    "œ": "o\u036fe",
    "ø": "o\u0338",
    "ł": "l\u0335",
    "đ": "d\u0335",
    "ħ": "h\u0335",
    "ð": "d\u036f",
    "ς": "σ",  # noqa: RUF001
}
# Letters of their own, each straight after another.
_FOLLOWS = {"ı": "i", "ŋ": "n", "ŧ": "t", "ə": "e", "й": "и", "і": "и", "є": "е", "ґ": "г"}  # noqa: RUF001
_BAND = 1 << 22

_Weights = tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]


def collation_key(text: str) -> tuple[list[int], list[int], list[int], str]:
    """Return a key that sorts ``text`` among other strings."""
    letters: list[int] = []
    accents: list[int] = []
    cases: list[int] = []
    for character in text:
        letter, accent, case = _weights(character)
        letters += letter
        accents += accent
        cases += case
    return letters, accents, cases, text


@lru_cache(maxsize=8192)
def _weights(character: str) -> _Weights:
    lower = character.lower()
    case = 2 * (lower != character)
    if lower in _FOLLOWS:
        return (_letter(_FOLLOWS[lower]) + 1,), (0,), (case,)
    if character in _PUNCTUATION or character in _SYMBOLS:
        return (_letter(character),), (0,), (0,)
    case += unicodedata.decomposition(character).startswith("<")
    letters, accents = [], []
    for piece in unicodedata.normalize("NFKD", lower).lower():
        for part in _EXPANSIONS.get(piece, piece):
            if unicodedata.combining(part):
                accents.append(_ACCENTS.find(part) + 1 or ord(part))
            elif unicodedata.category(part) not in ("Cc", "Cf"):
                letters.append(_letter(part))
                accents.append(0)
    return tuple(letters), tuple(accents), (case,) * len(accents)


def _letter(character: str) -> int:
    for band, listed in ((0, _PUNCTUATION), (2, _SYMBOLS), (4, _CURRENCIES)):
        if character in listed:
            return band * _BAND + listed.index(character)
    category, code = unicodedata.category(character), ord(character)
    if category == "Nd":
        return 6 * _BAND + unicodedata.digit(character)
    if 0x30A1 <= code <= 0x30F6:  # Katakana sorts with the hiragana of the same sound.
        code -= 0x60
    band = 5 if category == "Sc" else {"Z": 1, "P": 1, "S": 3}.get(category[0], 7)
    return band * _BAND + 2 * code
