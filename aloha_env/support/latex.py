"""Tables for a paper. They need the LaTeX packages booktabs and graphicx."""

import unicodedata
from collections.abc import Sequence

# LaTeX has no command for a capital or an omicron that looks like a Latin letter.
_GREEK = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)) | {
    letter: rf"\ensuremath{{\{name}}}"
    for letters, names in (
        ("αβγδεζηθικλμ", "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu"),
        ("νξπρςστυφχψω", "nu xi pi rho varsigma sigma tau upsilon varphi chi psi omega"),
        ("ΓΔΘΛΞΠΣΥΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"),
    )
    for letter, name in zip(letters, names.split(), strict=True)
}
_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "≤": r"\ensuremath{\le}",
    "≥": r"\ensuremath{\ge}",
    "−": r"\ensuremath{-}",
    "→": r"\ensuremath{\to}",
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    **_GREEK,
}
# What pdflatex sets without a further package.
_KNOWN = "ßæÆœŒøØłŁ±×°–—‘’“”·ÀÁÂÃÄÅÇÈÉÊËÌÍÎÏÑÒÓÔÕÖÙÚÛÜÝàáâãäåçèéêëìíîïñòóôõöùúûüýÿĆćČčĚěĞğİıŃńŐőŘřŚśŞşŠšŰűŹźŻżŽž"


def latex_text(text: str) -> str:
    """A user's text, which LaTeX then prints as it is. A character that would stop pdflatex goes by its number."""
    return "".join(map(_escaped, unicodedata.normalize("NFKC", " ".join(text.splitlines()))))


def _escaped(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    is_safe = " " <= character <= "~" or character in _KNOWN
    return character if is_safe else rf"\texttt{{U+{ord(character):04X}}}"


def latex_table(caption: str, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table that is at most as wide as the text. Its first column is text, the others numbers."""
    head, *body = (" & ".join(row) + r" \\" for row in [columns, *rows])
    return [
        r"\begin{table}\centering",
        rf"\caption{{{caption}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        r"\begin{tabular}{l" + "r" * (len(columns) - 1) + "}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}\end{table}",
    ]
