"""tams status"""

import argparse
import sys

from ...results.folder import Folder
from ..answer import Answer
from ..summary import as_data, as_text, ranges


def execute(arguments: argparse.Namespace) -> int:
    folder = Folder(arguments.folder, lambda line: print(f"tams: warning: {line}", file=sys.stderr))
    data, texts = [], []
    for point, result in enumerate(folder.results(paths=False)):
        started = sorted(set(folder.checkpointed(point)) & set(result.missing))
        data.append(as_data(result) | {"checkpointed": started})
        texts.append(as_text(result) + f"\n  {'checkpointed':<16}{ranges(started)}" * bool(started))
    Answer({"results": data}, "\n\n".join(texts)).show(arguments.json)
    return 0
