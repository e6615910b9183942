"""Aliases that let a formula use a column of any name.

Formulaic reads names as Python does, and takes a column called 1 for the intercept. So it sees only
plain identifiers. Every other name is spelt in hexadecimal, and turned back in labels and messages.
"""

import keyword
import re
import unicodedata

ALIAS = re.compile(r"_column_((?:[0-9a-f]{2})*)_")
WHOLE_FACTOR = re.compile(rf"(?<![^:]){ALIAS.pattern}(?![^:\[])")
# Text in quotes, with any prefix such as r; a name in backticks; or a bare word.
PIECES = re.compile(
    r"""(?P<prefix>\b[rRfF]{1,2})?(?P<text>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
    r"|`(?P<quoted>[^`]*)`|(?P<word>\w+)"
)
BRACKETS = re.compile(r"[][(){}`]")


def alias(name: str) -> str:
    """Return the identifier that stands for a column in a formula.

    Examples
    --------
    >>> alias("age"), alias("1"), original(alias("GDP (%)"))
    ('age', '_column_31_', 'GDP (%)')
    """
    is_plain = name.isidentifier() and re.fullmatch(r"\w+", name) and _is_stable(name)
    is_taken = keyword.iskeyword(name) or name == "Intercept" or ALIAS.search(name)
    if is_plain and not is_taken:
        return name
    return f"_column_{name.encode(errors='surrogatepass').hex()}_"


def original(identifier: str) -> str:
    """Return the name of the column that an identifier stands for."""
    match = ALIAS.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode(errors="surrogatepass") if match else identifier


def with_aliases(code: str) -> str:
    """Return a formula, or a term's code, with an alias for each name in backticks.

    Text in quotes keeps its value. Its brackets are escaped, since formulaic would count them.
    """

    def replace(match: re.Match[str]) -> str:
        if match["quoted"] is not None:
            return alias(match["quoted"])
        if match["word"]:
            return match[0] if _is_stable(match[0]) else alias(match[0])
        if match["prefix"]:
            return match[0]
        return BRACKETS.sub(lambda bracket: f"\\x{ord(bracket[0]):02x}", match[0])

    return PIECES.sub(replace, code)


def with_backticks(text: str) -> str:
    """Return a text with each alias as a user would type it."""
    return ALIAS.sub(lambda match: f"`{original(match[0])}`", text)


def label(column: str) -> str:
    """Return what users call a column of the design. Only a name inside code has backticks.

    Examples
    --------
    >>> label(with_aliases("`home price`:log(`home price`)"))
    'home price:log(`home price`)'
    """

    def replace(match: re.Match[str]) -> str:
        is_factor = WHOLE_FACTOR.match(column, match.start())
        return original(match[0]) if is_factor else f"`{original(match[0])}`"

    return ALIAS.sub(replace, column)


def in_formula(name: str) -> str:
    """Return a column's name as a formula must spell it, so that it is never evaluated."""
    return alias(name) if "`" in name else with_backticks(alias(name))


def _is_stable(word: str) -> bool:
    """Return whether Python reads a word as it is written. It takes m² for m2."""
    return unicodedata.is_normalized("NFKC", word)
