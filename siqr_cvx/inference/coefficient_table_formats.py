"""A table of text in LaTeX, Markdown, HTML and Word. No cell is ever read as markup."""

import io
import re
import unicodedata
from html import escape
from itertools import groupby
from os import PathLike

from siqr_cvx.inference.summary import LATEX
from siqr_cvx.support.files import write_atomically

Rows = list[list[str]]
TAU = "\N{GREEK SMALL LETTER TAU}"
GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma"
GREEK += " sigma tau upsilon phi chi psi omega"
SYMBOLS = {  # pdfLaTeX knows none of these as text
    **{
        chr(0x3B1 + k): "o" if name == "o" else rf"$\{name}$"
        for k, name in enumerate(GREEK.split())
    },
    **{
        unicodedata.lookup(f"GREEK CAPITAL LETTER {name.replace('Lambda', 'Lamda')}"): rf"$\{name}$"
        for name in ("Gamma", "Delta", "Theta", "Lambda", "Pi", "Sigma", "Phi", "Psi", "Omega")
    },
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "\N{MINUS SIGN}": "$-$",
}
IN_LATEX = str.maketrans(LATEX | SYMBOLS | {"*": "{*}", "`": r"\`{}", '"': "''"})
MARKUP = re.compile(r"[\\`*_\[\]<>|&~$#^@]")
RULE = "1px solid"


def latex(header: Rows, body: Rows, footer: Rows, notes: list[str]) -> str:
    """Return a booktabs table above its notes, which are set to the table's own width."""
    lines = [rf"\begin{{tabular}}{{l{'c' * (len(header[0]) - 1)}}}", r"\toprule"]
    for row in header[:-1]:
        spans, start, rules = _spans(row[1:]), 2, []
        cells = [rf"\multicolumn{{{count}}}{{c}}{{{_latex(name)}}}" for name, count in spans]
        for _, count in spans:
            rules.append(rf"\cmidrule(lr){{{start}-{start + count - 1}}}")
            start += count
        lines += [" & ".join(["", *cells]) + r" \\", " ".join(rules)]
    for rows, cell in ((header[-1:], _latex), (body, _latex_number), (footer, _latex)):
        lines += [" & ".join([_latex(row[0]), *map(cell, row[1:])]) + r" \\" for row in rows]
        lines.append(r"\bottomrule" if rows is footer else r"\midrule")
    lines.append(r"\end{tabular}")
    if notes:
        text = "\\par\n".join(map(_latex, notes))
        lines = [r"\begingroup\setbox0=\hbox{%", *lines, r"}\begin{minipage}{\wd0}\box0"]
        lines += [r"\par\smallskip\footnotesize\raggedright", text, r"\end{minipage}\endgroup"]
    return "\n".join([*lines, ""])


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", _one_line(text).translate(IN_LATEX))


def _latex_number(text: str) -> str:
    """Set minus signs as such, and hang the stars so that they do not move the number."""
    number = text.rstrip("*")
    stars = rf"\rlap{{$^{{{text[len(number) :]}}}$}}" if number != text else ""
    return _latex(number).replace("-", "$-$").replace("inf", r"$\infty$") + stars


def markdown(header: Rows, body: Rows, footer: Rows, notes: list[str]) -> str:
    """Return a pipe table. It can have one row of headings, so those of a column are joined."""

    def text(cell: str) -> str:
        return MARKUP.sub(r"\\\g<0>", _one_line(cell))

    headings = [", ".join(filter(None, column)) for column in zip(*header, strict=True)]
    lines = ["| " + " | ".join(map(text, row)) + " |" for row in [headings, *body, *footer]]
    lines.insert(1, "|:--|" + ":-:|" * (len(headings) - 1))
    return "\n\n".join(["\n".join(lines), *map(text, notes)]) + "\n"


def html(header: Rows, body: Rows, footer: Rows, notes: list[str]) -> str:
    """Return a table element that needs no style sheet."""

    def line(row: list[str], tag: str, joins: bool = False) -> str:
        spans = _spans(row[1:]) if joins else [(cell, 1) for cell in row[1:]]
        style = "text-align:center;padding:0.1em 0.7em"
        cells = [
            f'<{tag} colspan="{n}" style="{style}">{escape(cell)}</{tag}>' for cell, n in spans
        ]
        return f'<tr><{tag} style="text-align:left">{escape(row[0])}</{tag}>{"".join(cells)}</tr>'

    ruled = f'style="border-top:{RULE};border-bottom:{RULE}"'
    lines = ['<table style="border-collapse:collapse">', f"<thead {ruled}>"]
    lines += [*(line(row, "th", row is not header[-1]) for row in header), "</thead>"]
    for rows in (body, footer):
        lines += [f"<tbody {ruled}>", *(line(row, "td") for row in rows), "</tbody>"]
    if notes:
        cell = f'<td colspan="{len(header[0])}" style="text-align:left;font-size:smaller">'
        lines.append(f"<tfoot><tr>{cell}{'<br>'.join(map(escape, notes))}</td></tr></tfoot>")
    return "\n".join([*lines, "</table>", ""])


def write_docx(
    path: str | PathLike[str], header: Rows, body: Rows, footer: Rows, notes: list[str]
) -> None:
    """Write a Word file of one table, ruled above and below each part, and its notes."""
    try:
        from docx import Document
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.oxml import parse_xml
        from docx.oxml.ns import nsdecls
        from docx.shared import Inches, Pt
    except ImportError:
        raise ImportError('to_docx needs python-docx: pip install "siqr-cvx[word]".') from None

    document, rows = Document(), [*header, *body, *footer]
    table = document.add_table(len(rows), len(rows[0]))
    lengths = [
        min(max(map(len, column)), 34) + 3 for column in zip(*rows[len(header) - 1 :], strict=True)
    ]
    widths = [Inches(min(0.085, 6 / sum(lengths)) * length) for length in lengths]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    ends = (len(header) - 1, len(header) + len(body) - 1, len(rows) - 1)
    for number, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        cells, sides = row.cells, ["top"] * (number == 0) + ["bottom"] * (number in ends)
        rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        for cell, width in zip(cells, widths, strict=True):
            cell.width = width
        spans = _spans(texts[1:]) if number < ends[0] else [(text, 1) for text in texts[1:]]
        place = 0
        for text, count in [(texts[0], 1), *spans]:
            cell = cells[place].merge(cells[place + count - 1]) if count > 1 else cells[place]
            paragraph = cell.paragraphs[0]
            paragraph.add_run(_one_line(text)).font.size = Pt(9.5)
            paragraph.paragraph_format.space_after = Pt(1)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if place else WD_ALIGN_PARAGRAPH.LEFT
            borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
            cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001  (python-docx has no borders)
            place += count
    for note in notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(_one_line(note)).font.size = Pt(8)
        paragraph.paragraph_format.space_after = Pt(1)
    document.save(content := io.BytesIO())
    write_atomically(path, content.getvalue())


def _spans(cells: list[str]) -> list[tuple[str, int]]:
    return [(text, len(list(run))) for text, run in groupby(cells)]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)
