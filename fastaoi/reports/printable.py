"""What makes a result print as its report."""

from fastaoi.reports.table import Report


class Printable:
    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
