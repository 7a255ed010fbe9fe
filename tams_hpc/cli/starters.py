"""`tams new` and `tams examples`, which write files to start from."""

import argparse
import json
import os
import re
import shlex
from pathlib import Path

from ..errors import InputError
from ..loading.examples import FOLDER

_TEMPLATES = Path(__file__).with_name("templates")
"""The folder of the templates, whose files are named KIND.ENDING.txt.

In that of a job, $name stands for the model's name, and $word for the same in a program's command.
"""


def new(arguments: argparse.Namespace) -> int:
    name = arguments.name.name.removesuffix(".py").removesuffix(".toml")
    if not name.strip("."):
        raise InputError(f"{str(arguments.name)!r} is no name for a model; try `tams new my_model`")
    quoted, texts = json.dumps(name, ensure_ascii=False)[1:-1], {}
    names = {"name": quoted, "word": re.sub(r"\{\w+\}", r"{\g<0>}", quoted)}
    for template in sorted(_TEMPLATES.glob(f"{arguments.kind}.*.txt")):
        path = arguments.name.with_name(name + template.suffixes[0])
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists already; choose another name")
        texts[path] = re.sub(r"\$(name|word)", lambda m: names[m[1]], template.read_text("utf-8"))
    try:
        arguments.name.parent.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            path.write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    *others, job = map(str, texts)
    target = shlex.quote(job)
    print(f"wrote {', '.join(others)} and {job}")
    print(f"check them:  tams doctor {target}\nrun them:    tams run {target}")
    return 0


_ENDINGS = "toml", "py", "c", "txt", "md"


def examples(arguments: argparse.Namespace) -> int:
    folder = arguments.folder
    try:
        for source in sorted(path for each in _ENDINGS for path in FOLDER.rglob(f"*.{each}")):
            target = folder / source.relative_to(FOLDER)
            if os.path.lexists(target):
                print(f"kept  {target}, which was there already")
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(source.read_bytes())
            print(f"wrote {target}")
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    print(f"try:  tams run {shlex.quote(str(folder / 'double_well.toml'))}")
    return 0
