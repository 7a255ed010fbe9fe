"""tams examples"""

import argparse
import os
import shlex

from ..errors import InputError
from ..loading.examples import FOLDER

_ENDINGS = "toml", "py", "c", "txt"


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
