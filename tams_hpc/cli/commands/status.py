"""tams status"""

import argparse

from ...api.stored import progress_of
from ...report.summary import as_data, as_text, ranges
from ..answer import Answer


def execute(arguments: argparse.Namespace) -> int:
    data, texts = [], []
    for result, begun in zip(*progress_of(arguments.folder), strict=True):
        data.append(as_data(result) | {"checkpointed": begun})
        texts.append(
            as_text(result) + (f"\n  {'checkpointed':<16}{ranges(begun)}" if begun else "")
        )
    Answer({"results": data}, "\n\n".join(texts)).show(arguments.json)
    return 0
