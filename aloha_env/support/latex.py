"""Tables for a paper. They need the LaTeX packages booktabs and graphicx."""

from collections.abc import Sequence

_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def latex_text(text: str) -> str:
    """A user's text, which LaTeX then prints as it is."""
    return "".join(map(_escaped, " ".join(text.splitlines())))


def _escaped(character: str) -> str:
    if character in "&%$#_{}":
        return "\\" + character
    return "{" + character + "}" if character in "[]*" else _COMMANDS.get(character, character)


def latex_table(caption: str, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table as wide as the text. Its first column is text, and the others are numbers."""
    head, *body = (" & ".join(row) + r" \\" for row in [columns, *rows])
    return [
        r"\begin{table}\centering",
        rf"\caption{{{caption}}}",
        r"\resizebox{\linewidth}{!}{\begin{tabular}{l" + "r" * (len(columns) - 1) + "}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}\end{table}",
    ]
