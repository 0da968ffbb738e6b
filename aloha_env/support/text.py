"""How figures and names are written: in a terminal of any encoding, in a message, and in a paper's table."""

import sys
import unicodedata
from collections.abc import Sequence
from typing import TextIO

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
    "±": r"$\pm$",
    "→": r"\ensuremath{\to}",
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    **_GREEK,
}
# What pdflatex sets without a further package.
_KNOWN = "ßæÆœŒøØłŁ×°–—‘’“”·ÀÁÂÃÄÅÇÈÉÊËÌÍÎÏÑÒÓÔÕÖÙÚÛÜÝàáâãäåçèéêëìíîïñòóôõöùúûüýÿĆćČčĚěĞğİıŃńŐőŘřŚśŞşŠšŰűŹźŻżŽž"

_EVEN = 0.1  # the share of its half width by which an interval may lean, and still be written with ±

_JOINERS = "\u00ad\u200b\u200c\u200d\u2060"


def showable(text: str, stream: TextIO | None = None) -> str:
    """`text` with escapes for what the stream cannot encode, and for control characters.

    Names may come from somebody else's file, so they must not be able to steer the terminal.
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"

    def shown(character: str) -> str:
        if character == "\n" or (character.isprintable() and character.encode(encoding, "ignore")):
            return character
        if is_one_line(character) and not character.isprintable():
            return "" if character in _JOINERS else " "
        return "+/-" if character == "±" else ascii(character)[1:-1]

    return "".join(map(shown, text))


def is_one_line(text: str) -> bool:
    """Whether it is printable, give or take the spaces and joiners that word processors and keyboards put in."""
    return all(sign.isprintable() or unicodedata.category(sign) == "Zs" or sign in _JOINERS for sign in text)


def three_digits(value: float) -> str:
    """For a figure without an interval. A large number gets all its digits, and no exponent."""
    return f"{value:#.3g}" if abs(value) < 99.95 else f"{value:.0f}"


def with_interval(value: float, low: float, high: float) -> str:
    """A value and half its interval, to the digits that the interval supports. A lopsided one gets both ends."""
    half = (high - low) / 2
    lean = abs((high + low) / 2 - value)
    if 0 < abs(value) < 1e-4:
        is_lopsided = lean > _EVEN * half + 1e-9 * abs(value)
        return f"{three_digits(value)} " + (f"({low:.2g} to {high:.2g})" if is_lopsided else f"± {half:.1g}")
    digits = next((places for places in range(6) if half * 10**places >= 3), 6 if half > 1e-9 else 3)
    if lean > max(_EVEN * half, 0.5 / 10**digits):
        return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
    return f"{value:.{digits}f} ± {half:.{digits}f}"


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
