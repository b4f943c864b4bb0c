"""A figure that a notebook shows once. Importing this module imports matplotlib."""

from matplotlib import get_backend, pyplot
from matplotlib.figure import Figure


class ShownOnceFigure(Figure):
    """A notebook shows a cell's value and then each open figure, which would make two copies."""

    def _repr_html_(self) -> str | None:
        if "inline" in get_backend():
            pyplot.close(self)
        return super()._repr_html_()
