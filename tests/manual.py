"""Reading the manual: its code blocks, tables and shell commands."""

import inspect
import re
import shlex

from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("jobs/*/*.md"))]

_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
_SHELLS = ("", "sh", "bash", "shell", "console")


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def prose(text):
    return _FENCE.sub("", text)


def spans(text):
    """What stands in backquotes."""
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(text))]


def snippets(text):
    """The language and code of each block, line of shell and span, in the order of the page."""
    parts = _FENCE.split(text)
    for number in range(0, len(parts), 3):
        yield from (("span", span) for span in spans(parts[number]))
        if block := parts[number + 1 : number + 3]:
            language, code = block
            if language in _SHELLS:
                yield from (("sh", line) for line in code.replace("\\\n", " ").splitlines())
            else:
                yield language, code


def commands(line):
    """The words of each command in a line of shell. Output and formulas give words of no use."""
    lexer = shlex.shlex(line, posix=True, punctuation_chars=";&|<>")
    lexer.whitespace_split = True
    found = [[]]
    try:
        for word in lexer:
            if word and not word.strip(";&|<>"):
                found.append([])
            else:
                found[-1].append(word)
    except ValueError:
        assert not re.search(r"\btams \w+ \S+\.toml", line), f"a quote is not closed: {line}"
    return found


def section(text, heading):
    """What stands under the first heading that matches, up to the next heading."""
    code_as_text = _FENCE.sub(lambda block: block[0].replace("\n#", "\n #"), text)
    found = re.search(rf"^#+ {heading}\n(.*?)(?=^#|\Z)", code_as_text, re.DOTALL | re.MULTILINE)
    assert found, f"no heading {heading}"
    return found[1]


def tables(text):
    """Each table's rows of cells, the headings first, with the heading that it stands under."""
    heading = ""
    for found in re.finditer(r"^#+ (.*)|(?:^\|.*\n?)+", prose(text), re.MULTILINE):
        if found[1]:
            heading = found[1]
            continue
        first, _, *rest = found[0].splitlines()
        rows = [re.split(r"(?<!\\)\|", line.strip())[1:-1] for line in (first, *rest)]
        yield heading, [[cell.strip() for cell in row] for row in rows]


def listed(text, column):
    """The names in the first column of the tables where that is headed `column`."""
    chosen = [rows for _, rows in tables(text) if rows[0][0] == column]
    return [name for rows in chosen for row in rows[1:] for name in spans(row[0])]


def signature(name, target):
    """As the manual shows one: with no annotations and no `self`."""
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(target).parameters.values()
        if each.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}"


def on_one_line(code):
    return " ".join(code.split()).replace("( ", "(").replace(", )", ")")
