"""Compare printouts with R's."""

import re

_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def without_call(lines):
    """Drop the call, which pygeesel spells in Python, and what R 4.2 alone prints."""
    text = "\n".join(lines) + "\n"
    text = re.sub(r"Call:.*?\n\n", "Call:\n\n", text, flags=re.DOTALL)
    text = re.sub(r"Deviance Residuals: \n.*?\n\n", "", text, flags=re.DOTALL)
    return text.rstrip("\n").split("\n")


def differ_in_last_digit_only(ours, theirs):
    """Whether the words agree, and no number is more than one unit of its last digit away."""
    ours, theirs = " ".join(ours), " ".join(theirs)
    if _NUMBER.sub("", ours).split() != _NUMBER.sub("", theirs).split():
        return False
    pairs = zip(_NUMBER.findall(ours), _NUMBER.findall(theirs), strict=True)
    return all(abs(float(a) - float(b)) <= 1.01 * max(_unit(a), _unit(b)) for a, b in pairs)


def _unit(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
