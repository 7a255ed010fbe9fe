"""tams status"""

import argparse

from ..answer import Answer
from ..stored import open_folder
from ..summary import as_data, as_text, ranges


def execute(arguments: argparse.Namespace) -> int:
    folder = open_folder(arguments.folder)
    data, texts = [], []
    for point_index, result in enumerate(folder.results(paths=False)):
        started = sorted(set(folder.checkpointed(point_index)) & set(result.missing))
        data.append(as_data(result) | {"checkpointed": started})
        texts.append(as_text(result) + f"\n  {'checkpointed':<16}{ranges(started)}" * bool(started))
    Answer({"results": data}, "\n\n".join(texts)).show(arguments.json)
    return 0
