"""Reading report.html without a browser, and the tables of the terminal."""

import json
import re
from dataclasses import dataclass
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np

VOID = {"br", "hr", "img", "input", "link", "meta"}
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?"


@dataclass
class Table:
    title: str
    rows: list  # each a mapping from heading to text
    numeric: set  # headings
    note: str


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self._builder = TreeBuilder()
        self.feed(path.read_text(encoding="utf-8"))
        self.root = self._builder.close()

    def handle_starttag(self, tag, attrs):
        self._builder.start(tag, dict(attrs))
        if tag in VOID:
            self._builder.end(tag)

    def handle_endtag(self, tag):
        if tag not in VOID:
            self._builder.end(tag)

    def handle_data(self, data):
        self._builder.data(data)

    def section(self, name):
        return self.root.find(f".//*[@id='{name}']")

    @property
    def figures(self):
        """Each headline's value and remark, by label."""
        return {
            text(entry.find("dt")): (text(entry.find("dd/b")), text(entry.find("dd/span")))
            for entry in self.root.find(".//dl[@class='figures']")
        }

    @property
    def tables(self):
        return {section.get("id"): _table(section) for section in self.root.findall(".//section[@class='table']")}


def _table(section):
    headings, rows = section.findall(".//th"), json.loads(section.find("script").text)
    shown = [[text(cell) for cell in row] for row in section.findall(".//tbody/tr")]
    assert shown and shown == rows[: len(shown)]
    assert numbers(text(section.find("h2/span"))) == [len(rows)]
    if (more := section.find(".//span[@class='shown']")) is not None:
        assert numbers(text(more)) == [len(shown), len(rows)]
    return Table(
        text(section.find("h2")),
        [dict(zip(map(text, headings), row, strict=True)) for row in rows],
        {text(heading) for heading in headings if heading.get("class") == "number"},
        " ".join(text(note) for note in section.findall("p") if note.get("class") is None),
    )


def terminal_tables(output):
    """By title, without its count."""
    tables = {}
    for block in output.split("\n\n"):
        title, *lines = block.splitlines()
        if len(lines) > 2 and set(lines[1].strip()) == {"─"}:
            headings, _, *cells = (re.split(r"\s{2,}", line.strip()) for line in lines)
            note = cells.pop()[0] if len(cells[-1]) == 1 else ""
            rows = [dict(zip(headings, row, strict=True)) for row in cells]
            numeric = {heading for row in rows for heading in row if re.fullmatch(NUMBER, row[heading])}
            tables[title.split(" (")[0]] = Table(title, rows, numeric, note)
    return tables


def text(element):
    return "".join(element.itertext()).strip()


def numerals(words):
    """The numbers in a text as they are printed, without those that are part of a name such as σ0 or P03."""
    return re.findall(rf"(?<![\w.]){NUMBER}", words)


def numbers(words):
    return [float(numeral.replace(",", "")) for numeral in numerals(words)]


def path_places(path, width):
    """The coordinates of an SVG path, `width` to a row."""
    return np.array(re.findall(r"-?[\d.]+", path.get("d").replace("h0", "")), dtype=float).reshape(-1, width)
