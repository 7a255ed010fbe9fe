"""The commands that read a stored run, and start no MPI."""

import argparse
from dataclasses import asdict

from ..api.result import progress_of, report_on
from ..report.summary import as_data, as_text, ranges
from .answer import Answer


def status(arguments: argparse.Namespace) -> int:
    data, texts = [], []
    for result, begun in zip(*progress_of(arguments.folder), strict=True):
        data.append(as_data(result) | {"checkpointed": begun})
        texts.append(
            as_text(result) + (f"\n  {'checkpointed':<16}{ranges(begun)}" if begun else "")
        )
    Answer({"results": data}, "\n\n".join(texts)).show(arguments.json)
    return 0


def report(arguments: argparse.Namespace) -> int:
    report = report_on(arguments.folder, arguments.out)
    text = f"report: {report.page}\nits figures, table and job file: {report.table.parent}"
    Answer(asdict(report), text).show(arguments.json)
    return 1 if report.failures else 0
