"""DataFrames whose text stays text in a spreadsheet and in LaTeX. Importing this module loads pandas."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas

from jaxrel.io.spreadsheets import escape_formula

# pdfLaTeX stops at these characters. It reads accented Latin letters.
_MATH_COMMANDS = {
    "αβγδεζηθικλμνξπρστυφχψω": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
    "sigma tau upsilon varphi chi psi omega",
    "ΓΔΘΛΞΠΣΦΨΩ≤≥≈∞": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega leq geq approx infty",
}
_LATEX_ESCAPES = str.maketrans(
    {each: "\\" + each for each in "&%$#_{}"}
    | {each: "{" + each + "}" for each in "[*"}  # the line break before a row would take these as its arguments
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {c: f"$\\{name}$" for text, names in _MATH_COMMANDS.items() for c, name in zip(text, names.split(), strict=True)}
)


class _LabelsStayText:
    """For the table, and for the columns and tables that pandas derives from it."""

    @property
    def _constructor(self) -> type:
        return type(self)

    def value_counts(self, *args: Any, **options: Any) -> "TextSafeColumn":
        """pandas' own returns a plain Series."""
        return TextSafeColumn(super().value_counts(*args, **options))  # type: ignore[misc]

    def to_csv(self, *args: Any, **options: Any) -> Any:
        return _map_labels(self, escape_formula).to_csv(*args, **options)

    def to_latex(self, buf: Any = None, *, columns: Any = None, escape: bool = True, **options: Any) -> Any:
        """pandas' method, with readable numbers and without row numbers. The table needs the package booktabs.

        Labels, cells and `caption` are escaped. With `escape=False` they are taken as LaTeX.
        """

        def escape_text(text: Any) -> Any:
            if isinstance(text, tuple | list):
                return type(text)(map(escape_text, text))
            return text.translate(_LATEX_ESCAPES) if escape and isinstance(text, str) else text

        table: Any = pandas.DataFrame(self)
        table = table if columns is None else table[list(columns)]
        if isinstance(options.get("formatters"), Mapping):
            options["formatters"] = {escape_text(name): each for name, each in options["formatters"].items()}
        options |= {key: escape_text(options[key]) for key in ("caption", "header") if key in options}
        is_numbered = table.index.names == [None] and table.index.dtype.kind == "i"
        defaults = {"index": not is_numbered, "float_format": _format_latex_number, "na_rep": "--", "escape": False}
        defaults["multirow"] = False  # it would need a package of that name
        return _map_labels(table, escape_text).to_latex(buf, **defaults | options)

    def to_excel(self, excel_writer: Any, *args: Any, **options: Any) -> None:
        with contextlib.ExitStack() as stack:
            writer = excel_writer
            if not isinstance(writer, pandas.ExcelWriter):
                opening = {key: options.pop(key, None) for key in ("engine", "storage_options", "engine_kwargs")}
                if opening["engine"] is None and not str(writer).lower().endswith(".ods"):
                    opening["engine"] = "openpyxl"
                writer = stack.enter_context(pandas.ExcelWriter(writer, **opening))
            if writer.engine != "openpyxl":  # the cells of the others cannot be marked afterwards
                _map_labels(self, escape_formula).to_excel(writer, *args, **options)
                return
            labels: set[str] = set()
            _map_labels(self, lambda label: labels.add(label) or label).to_excel(writer, *args, **options)  # type: ignore[func-returns-value]
            for cell in (cell for sheet in writer.book.worksheets for row in sheet.iter_rows() for cell in row):
                if cell.data_type in "fe" and cell.value in labels:  # taken for a formula, or an error such as #N/A
                    cell.data_type, cell.quotePrefix = "s", True


class TextSafeColumn(_LabelsStayText, pandas.Series):
    """A column or a row of a `TextSafeFrame`."""

    @property
    def _constructor_expanddim(self) -> type["TextSafeFrame"]:
        return TextSafeFrame


class TextSafeFrame(_LabelsStayText, pandas.DataFrame):
    """A DataFrame whose `to_csv`, `to_excel` and `to_latex` write no text as a formula or as markup."""

    _constructor_sliced: Any = TextSafeColumn


def _format_latex_number(value: float) -> str:
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    if value == 0 or 1e-3 <= abs(value) < 1000:
        return f"{value:#.5g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$"


def _map_labels(table: Any, change: Callable[[str], str]) -> pandas.DataFrame:
    """A plain copy with `change` applied to all text: in the cells, on both axes, and in the axes' names."""

    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    plain = pandas.DataFrame(table).rename(index=changed, columns=changed)
    for position, dtype in enumerate(plain.dtypes):
        if dtype.kind in "OU":
            plain.isetitem(position, plain.iloc[:, position].map(changed))
    return plain.rename_axis(index=changed, columns=changed)
