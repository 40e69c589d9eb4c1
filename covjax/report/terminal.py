"""A section as a short summary: its findings, the blocks marked for the terminal, and its warnings."""

from dataclasses import replace

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text as RichText

from covjax.report.blocks import Code, Equation, Section, Table, Text
from covjax.report.document import Document
from covjax.report.escaping import printable
from covjax.report.numbers import cell, is_number

_MAX_ROWS = 24


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup. A pipe or a file gets long lines, not wrapped ones."""
    screen = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not screen.is_terminal:
        screen.width = 200
    return screen


def say(screen: Console, text: str, style: str = "") -> None:
    """Print any text as it is."""
    screen.print(RichText(printable(text), style=style), soft_wrap=not screen.is_terminal)


def print_section(screen: Console, section: Section) -> None:
    """Print the summary of one result."""
    say(screen, section.title + ("" if section.reached else " (incomplete or unverified)"), "bold")
    for finding in section.findings:
        say(screen, finding)
    for block in section.blocks:
        match block:
            case Text(text, terminal=True):
                say(screen, text)
            case Code(text, terminal=True) | Equation(text=text) if text:
                screen.print(RichText(printable(text)), soft_wrap=True)
            case Table(terminal=True):
                print_table(screen, block)
    print_warnings(screen, section)


def print_findings(screen: Console, document: Document) -> None:
    """Print what the first screen of the page says, and every warning."""
    if document.study:
        say(screen, document.study.title, "bold underline")
    for section in document.headlines.values():
        screen.print()
        print_section(screen, replace(section, findings=section.findings[:1], blocks=()))
    for key in document.sections.keys() - document.headlines.keys():
        print_warnings(screen, document.sections[key])
    if note := document.assumptions():
        say(screen, f"\n{note}", "dim")


def print_warnings(screen: Console, section: Section) -> None:
    """Print a section's warnings alone."""
    for warning in section.warnings:
        say(screen, f"Warning: {warning}", "yellow")


def print_table(screen: Console, table: Table) -> None:
    """Print a table, leaving out the middle of a long one."""
    headings, rows = table.for_reading()
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        numeric = all(is_number(row[position]) for row in rows)
        grid.add_column(RichText(printable(heading)), justify="right" if numeric else "left", overflow="fold")
    if len(rows) > _MAX_ROWS:
        rows = [*rows[:10], ("…",) * len(headings), *rows[-5:]]
    for row in rows:
        grid.add_row(*(RichText(printable(cell(value, table.digits))) for value in row))
    screen.print()
    if table.caption:
        say(screen, table.caption, "italic")
    screen.print(grid)
