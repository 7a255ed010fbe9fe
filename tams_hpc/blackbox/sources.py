"""The files that make a black box the model that it is, wherever they lie.

They are found by their names: in the command or the model's code, and then in each script, namelist
or program that is found so. A bare word such as "log" may be no name at all, so its file is only
`possible`. No file that nothing names is ever opened.
"""

import ast
import fnmatch
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path, PurePath
from types import CodeType, FunctionType
from typing import NamedTuple

from ..storage.header import digest
from .generators import is_users, reachable
from .models import Program

_SYSTEM = "/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc", "/dev", "/proc", "/sys", "/run"
"""An upgrade of an interpreter, a launcher or a library in these folders leaves the model alone."""
_NO_INPUTS = ".log .err .out .md .rst .html .pdf .tex .ipynb .c .h .cpp .f .f90".split()  # noqa: SIM905
"""Logs, documents and the sources of a binary, which names them."""
_MOST_FILES, _MOST_FOLDERS, _LARGEST_TEXT, _LARGEST_PROGRAM = 2000, 100, 2**20, 2**28

_WORD = re.compile(r"[\w./~${}%*+-]{2,255}")
_JOB = re.compile(rb"(?s)\A(?=.*\[model\])(?=.*\[event\])")
_NUMBERED = re.compile(r"(.{2,}[_.-])\d+(\.\w+)?")
_WRITE_MODES = "w", "wb", "a", "ab"
_WRITING = re.compile(r"save\w*|to_\w+|tofile")
_QUOTED = re.compile(r"""(["'])([^"'\n]{2,255})\1""")
_COMMENT = re.compile(r"(?m)(^|\s)[#!](?!!).*")
_REDIRECTION = re.compile(r"""(>|\btee( -a)?)\s*["']?[\w./~${}+-]+""")
_BLANK = re.compile(r"%[\d.]*[a-z]|\$?\{[^}]*\}|\$\w+")
"""The part of a name that is filled in as the model runs."""


def named_files(program: Program) -> dict[str, Path]:
    """The existing files that the command names, also as in `--option=file`, by that name."""
    words = (name for word in program.words({}) for name in (word, word.rpartition("=")[2]))
    paths = {name: program.folder / name for name in words}
    return {
        name: path
        for name, path in paths.items()
        if os.path.isfile(path) and not (os.path.isabs(name) and _is_systems(path))
    }


class Files(NamedTuple):
    """What a search has found: the `sure` files by their names, and the `folders` that it saw."""

    sure: dict[str, Path]
    possible: set[Path]
    folders: list[Path]


def program_files(program: Program, known: Iterable[str] = (), with_outputs: bool = False) -> Files:
    """The `named_files`, the `known` ones, and those that they mention. The starts are left out."""
    named, search = named_files(program), _Search([program.folder], known, with_outputs)
    for word in program.words({}):
        search.mention([word, *search.words_in(word)], are_commands=True)
    found = search.run(named.values())
    others = (path for path in found if not any(map(path.is_relative_to, program.starts)))
    return search.files(named, others)


def python_files(
    held: object,
    folder: Path,
    has_file: bool,
    known: Iterable[str] = (),
    with_outputs: bool = False,
) -> Files:
    """The data that a model names, of which `held` is all. If it `has_file`, all of that counts."""
    search, files = _Search([folder.resolve(), Path.cwd()], known, with_outputs), dict[Path, None]()
    for _, value in reachable({"model": held}):
        if issubclass(type(value), str | PurePath) and len(text := str(value)) < 4096:
            search.mention(_with_words([text]), are_commands=False)
        elif type(value) is FunctionType and is_users(value.__module__):
            texts = (each for each in _constants(value.__code__) if each != value.__doc__)
            search.mention(_with_words(texts), are_commands=True)
            files[Path(value.__code__.co_filename)] = None
    for file in filter(os.path.isfile, files):
        search.add_folder(file.parent)
        search.outputs.update(_written_names(nodes := _nodes_of(file)))
        if has_file:  # its code is told by other means
            search.mention(_with_words(_python_texts(nodes, False)), are_commands=True)
    return search.files({}, (path for path in search.run([]) if path not in files))


class _Search:
    """Looks for each word in each folder, and adds the words of the files that it finds."""

    def __init__(self, folders: list[Path], known: Iterable[str], with_outputs: bool) -> None:
        self._with_outputs, self._listing = with_outputs, cache(_listing)
        self._folders, self._files = dict.fromkeys(folders, 0), dict[Path, None]()
        self._words: set[tuple[str, bool]] = set()
        self._names: list[list[str]] = []  # the parts of each relative name
        self._waiting: list[Path] = []
        self.outputs: set[str] = set()
        self._possible: set[Path] = set()
        self._known = set(known)
        self._commands = [folders[0] / each for each in _folders_in("PATH")]
        self._libraries = [
            folders[0] / each for each in _folders_in("LD_LIBRARY_PATH", "PYTHONPATH")
        ]
        self.mention(sorted(self._known), are_commands=False)

    def files(self, named: dict[str, Path], others: Iterable[Path]) -> Files:
        folders = list(self._folders)
        others = (each for each in others if self._with_outputs or each.name not in self.outputs)
        return Files(_by_name(named, others, folders[0]), self._possible, folders)

    def add_folder(self, folder: Path) -> None:
        is_shared = folder in (Path(tempfile.gettempdir()), folder.parent) or _is_systems(folder)
        if not is_shared and len(self._folders) < _MOST_FOLDERS:
            self._folders.setdefault(folder, 0)

    def mention(self, words: Iterable[str], are_commands: bool) -> None:
        for word in words:
            if "\0" in word or (word, are_commands) in self._words:
                continue
            self._words.add((word, are_commands))
            if "$" in word or word[:1] == "~":
                word = os.path.expanduser(os.path.expandvars(word))
            parts = _BLANK.sub("*", word).split("/")
            if word[:1] == "/":
                self._waiting += self._matches(Path("/"), parts[1:])
            while len(parts) > 1 and (not parts[0] or "*" in "".join(parts[:-1])):
                parts.pop(0)  # such as $HERE/input/namelist
            self._names.append(parts)
            if are_commands and "/" not in word:
                found = (each / word for each in self._commands if word in self._listing(each))
                self._waiting += islice(filter(os.path.isfile, found), 1)
            if word.endswith(".py") or ".so" in word:
                self._waiting += [p for each in self._libraries for p in self._matches(each, parts)]

    def run(self, roots: Iterable[Path]) -> list[Path]:
        self._waiting += roots
        seen: set[Path] = set()
        while True:
            for folder, done in self._folders.items():
                for parts in self._names[done:]:
                    is_bare = (
                        len(parts) == 1 and "." not in parts[0] and parts[0] not in self._known
                    )
                    for path in self._matches(folder, parts):
                        if is_bare and not os.path.isdir(path):
                            self._possible.add(path)
                        else:
                            self._waiting.append(path)
                self._folders[folder] = len(self._names)
            home = next(iter(self._folders))
            beside = (p for parts in self._names for p in self._matches(home.parent, parts[:1]))
            self._waiting += (p for p in beside if p not in seen and os.path.isdir(p))
            paths, self._waiting = [each for each in self._waiting if each not in seen], []
            if not (paths := paths or [each for each in self._series() if each not in seen]):
                return list(self._files)
            seen.update(paths)
            for path in (Path(os.path.normpath(each)) for each in paths):
                if os.path.isfile(path):
                    self._add_file(path)
                elif os.path.isdir(path) and not any(path in f.parents for f in self._folders):
                    self.add_folder(path)

    def _series(self) -> Iterator[Path]:
        """Numbered files, such as co2_2005.dat, of which only the beginning is named."""
        words = {word for word, _ in self._words}
        ends = {word[n:] for word in words if word[-1:] in "_-." for n in range(len(word))}
        stems = words | ends | {word.partition(".")[0] for word in words}
        for folder in list(self._folders):
            for name in self._listing(folder):
                if (found := _NUMBERED.fullmatch(name)) and found[1] in stems:
                    yield folder / name

    def words_in(self, text: str) -> list[str]:
        """The possible names in a script or a namelist."""
        text = _COMMENT.sub(" ", text)
        text = text if self._with_outputs else _REDIRECTION.sub(" ", text)
        return [*_WORD.findall(text), *(quoted for _, quoted in _QUOTED.findall(text))]

    def _add_file(self, path: Path) -> None:
        is_program = os.access(path, os.X_OK) or ".so" in path.suffixes
        is_log = path.suffix.lower() in _NO_INPUTS and not is_program
        if is_log or path in self._files or len(self._files) >= _MOST_FILES or _is_systems(path):
            return
        is_installed = path.parent in (*self._commands, *self._libraries)
        with suppress(OSError, ValueError):
            status = path.stat()
            if is_installed and status.st_uid == 0 != os.getuid():  # a site's tool or library
                return
            self._files[path] = None
            if not is_installed or path.suffix == ".py":
                self.add_folder(path.parent)
            if status.st_size > (_LARGEST_PROGRAM if is_program else _LARGEST_TEXT):
                return
            if path.suffix == ".py":
                self.outputs.update(_written_names(nodes := _nodes_of(path)))
                self.mention(_with_words(_python_texts(nodes, True)), are_commands=True)
            elif path.suffix == ".toml" and _JOB.search(path.read_bytes()):
                del self._files[path]  # its keys are compared one by one
            elif b"\0" not in (content := path.read_bytes()):
                is_script = is_program or path.suffix.endswith("sh")
                self.mention(self.words_in(content.decode(errors="replace")), is_script)
            elif is_program:
                self.mention(_WORD.findall(content.decode("ascii", "replace")), False)

    def _matches(self, folder: Path, parts: list[str]) -> list[Path]:
        """What a name may stand for. A blank in its last part is anything, if the rest tells."""
        *above, name = parts
        if above and above[0] not in (".", "..") and above[0] not in self._listing(folder):
            return []
        place = folder.joinpath(*above) if above else folder
        if "*" not in name:
            return [place / name] if name in self._listing(place) or (above and not name) else []
        if len(name.partition("*")[0]) < 3 and not (above and name.strip("*")):
            return []
        return [place / each for each in fnmatch.filter(sorted(self._listing(place)), name)]


def _folders_in(*variables: str) -> list[str]:
    return [each for v in variables for each in os.environ.get(v, "").split(os.pathsep) if each]


def _listing(folder: Path) -> frozenset[str]:
    with suppress(OSError, ValueError):
        return frozenset(os.listdir(folder))
    return frozenset()


def _is_systems(path: Path) -> bool:
    if path.is_relative_to("/usr/local") and not path.is_relative_to("/usr/local/lib"):
        return path.name.startswith("python")
    if path.is_relative_to("/dev/shm") or path.is_relative_to("/usr/src"):  # where users work
        return path.is_relative_to(sys.prefix)
    ours = str(Path(__file__).parents[1])
    return any(map(path.is_relative_to, (*_SYSTEM, sys.prefix, sys.base_prefix, ours)))


def _by_name(named: dict[str, Path], others: Iterable[Path], folder: Path) -> dict[str, Path]:
    """A name says nothing of where the job lies, so that it can be moved and shared."""
    found, known = dict(named), {os.path.normpath(each) for each in named.values()}
    paths = sorted(each for each in others if str(each) not in known)
    counts = Counter(each.name for each in paths)
    for path in paths:
        name = os.path.relpath(path, folder)
        if not path.is_relative_to(folder):
            is_unique = counts[path.name] == 1 and path.name not in named
            name = path.name if is_unique else f"{path.name} ({digest(name)[:4]})"
        found[name] = path
    return found


def _constants(code: CodeType) -> Iterator[str]:
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _constants(each)
        elif isinstance(each, str):
            yield each


def _with_words(texts: Iterable[str]) -> list[str]:
    return [word for text in texts for word in (text, *_WORD.findall(text))]


def _nodes_of(path: Path) -> list[ast.AST]:
    """The syntax of a Python file. A notebook, or a file in the middle of an edit, has none."""
    with suppress(OSError, SyntaxError, ValueError):
        return list(ast.walk(ast.parse(path.read_bytes())))
    return []


def _written_names(nodes: list[ast.AST]) -> Iterator[str]:
    """The names of the files that a Python file plainly opens for writing."""
    for node in nodes:
        if isinstance(node, ast.Call) and node.args:
            function = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            modes = [*node.args[1:2], *(each.value for each in node.keywords if each.arg == "mode")]
            is_written = any(getattr(each, "value", None) in _WRITE_MODES for each in modes)
            if is_written or _WRITING.fullmatch(function):
                texts = (n.value for n in ast.walk(node.args[0]) if isinstance(n, ast.Constant))
                yield from (os.path.basename(each) for each in texts if isinstance(each, str))


def _python_texts(nodes: list[ast.AST], with_imports: bool) -> Iterator[str]:
    """The strings of a file but for its docstrings, and perhaps the files that it imports."""
    remarks = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            yield "".join(str(v.value) if isinstance(v, ast.Constant) else "*" for v in node.values)
        elif isinstance(node, ast.Constant) and id(node) not in remarks:
            yield from [node.value] if isinstance(node.value, str) else []
        elif with_imports and isinstance(node, ast.Import | ast.ImportFrom):
            above = getattr(node, "module", None) or ""
            for name in above, *(f"{above}.{each.name}".strip(".") for each in node.names):
                yield from (name.replace(".", "/") + end for end in (".py", "/__init__.py") if name)
