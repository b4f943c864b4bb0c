"""Register Python functions under R's names, and match arguments to them by R's rules.

A function takes a ``Call`` and then its R arguments, with underscores for dots. An argument
annotated ``bool``, ``int``, ``float`` or ``str`` arrives as that scalar, any other as a ``Vector``.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pygeesel.errors import DataError, FormulaError, unknown
from pygeesel.formula.limits import MAX_GENERATED
from pygeesel.formula.nodes import Node
from pygeesel.formula.vector import Vector

_MOST_LONG_VECTORS = 30
_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Vector])


@dataclass(slots=True)
class Call:
    """What a function may know about where it is called.

    ``dots`` holds the name ("" if none) and expression of each argument that went to ``...``.
    ``bare`` tells that the quoted parameter was a name. ``generated`` is shared by all calls.
    """

    text: str
    n_rows: int
    learned: dict[str, Any]
    predicting: bool
    cautions: list[str]
    generated: list[float]
    dots: list[tuple[str, Node]] = field(default_factory=list)
    bare: bool = False

    def remember(self, learn: Callable[[], _T]) -> _T:
        """Learn something from the data of the fit, and recall it when predicting."""
        if self.text not in self.learned:
            self.learned[self.text] = learn()
        return self.learned[self.text]

    def require_length(self, length: float) -> int:
        """Refuse to generate a vector far longer than any model needs."""
        most = max(MAX_GENERATED, 2 * self.n_rows)
        if not length <= most:
            raise FormulaError(f"This would make {length:.3g} values, and the limit is {most:,}.")
        self.generated[0] += length
        if self.generated[0] > _MOST_LONG_VECTORS * most:
            raise FormulaError("The formula generates too many values. Compute them as columns.")
        return int(length)


@dataclass(frozen=True, slots=True)
class Function:
    """An entry of the table.

    The result of a ``summary`` is kept from the fit for prediction. For the parameter ``quoted``,
    a bare name such as ``sum`` arrives as text.
    """

    run: Callable[..., Vector]
    parameters: dict[str, inspect.Parameter]
    positional: tuple[str, ...]
    has_dots: bool
    summary: bool
    quoted: str | None

    def match(self, labels: Sequence[str]) -> list[str | None]:
        """Return the parameter each argument goes to, or None for ``...``.

        As in R: by exact name, then by the start of a name, then by position.
        """
        targets = [label if label in self.parameters else None for label in labels]
        for i, label in enumerate(labels):
            if label and targets[i] is None:
                fits = [p for p in self.positional if p.startswith(label) and p not in targets]
                if len(fits) == 1:
                    targets[i] = fits[0]
                elif not self.has_dots:
                    raise FormulaError(unknown("argument", label, self.parameters))
        free = (p for p in self.positional if p not in targets)
        for i, label in enumerate(labels):
            if not label:
                targets[i] = next(free, None)
                if targets[i] is None and not self.has_dots:
                    raise FormulaError(f"Too many arguments: at most {len(self.positional)} fit.")
        for name in self.parameters:
            if targets.count(name) > 1:
                raise FormulaError(f"The argument {name!r} is given twice.")
        return targets

    def apply(self, call: Call, given: dict[str, Vector], dots: list[Vector]) -> Vector:
        """Call the function on matched arguments."""
        positional, keywords = [], {}
        for name, parameter in self.parameters.items():
            if name in given:
                value = _convert(given[name], name, str(parameter.annotation))
            elif parameter.default is parameter.empty:
                raise FormulaError(f"The argument {name!r} is missing.")
            else:
                value = parameter.default
            if parameter.kind is parameter.KEYWORD_ONLY:
                keywords[parameter.name] = value
            else:
                positional.append(value)
        return self.run(call, *positional, *dots, **keywords)


FUNCTIONS: dict[str, Function] = {}


def r_function(*names: str, summary: bool = False, quoted: str | None = None) -> Callable[[_F], _F]:
    """Enter the decorated function in the table under each of ``names``."""

    def register(run: _F) -> _F:
        listed = list(inspect.signature(run).parameters.values())[1:]
        parameters = {_r_name(p.name): p for p in listed if p.kind != p.VAR_POSITIONAL}
        positional = tuple(name for name, p in parameters.items() if p.kind != p.KEYWORD_ONLY)
        entry = Function(
            run, parameters, positional, len(parameters) < len(listed), summary, quoted
        )
        FUNCTIONS.update(dict.fromkeys(names, entry))
        return run

    return register


def _r_name(name: str) -> str:
    return name if name == "ordered_result" else name.rstrip("_").replace("_", ".")


def refuse_named_dots(call: Call) -> None:
    """Refuse a misspelt option that would otherwise be taken as one more value."""
    for label, _ in call.dots:
        if label:
            raise FormulaError(f"Unknown argument {label!r}.")


def common_shape(*values: Vector) -> tuple[int, ...]:
    """Return the shape of an elementwise result. Only single values are recycled."""
    shapes = {value.data.shape for value in values} - {(1,)}
    if len({shape[0] for shape in shapes}) > 1 or sum(len(shape) == 2 for shape in shapes) > 1:
        sizes = " and ".join(" x ".join(map(str, shape)) for shape in sorted(shapes))
        raise DataError(
            f"The values have different lengths: {sizes}. Only a single value is recycled. "
            "To test for one of several values, use %in%; to repeat values, use rep()."
        )
    return max(shapes, key=len, default=(1,))


def _convert(value: Vector, name: str, annotation: str) -> Any:
    wanted, _, optional = annotation.partition(" | ")
    if value.kind == "null" and optional:
        return None
    if wanted == "Vector":
        return value
    if value.data.size == 1 and not value.missing().any() and value.is_coded == (wanted == "str"):
        if wanted == "str":
            return value.strings()[0]
        number = value.numbers().item()
        if wanted != "int":
            return bool(number) if wanted == "bool" else number
        if number.is_integer():
            return int(number)
    noun = {"bool": "TRUE or FALSE", "int": "a whole number", "float": "a number"}
    raise FormulaError(f"The argument {name!r} must be {noun.get(wanted, 'one string')}.")
