"""tams report"""

import argparse
from dataclasses import asdict

from ...report.writer import write_report
from ..answer import Answer
from ..stored import open_folder, warn


def execute(arguments: argparse.Namespace) -> int:
    report = write_report(open_folder(arguments.folder), out=arguments.out)
    for failure in report.failures:
        warn(failure)
    text = f"report: {report.page}\nits figures, table and job file: {report.table.parent}"
    Answer(asdict(report), text).show(arguments.json)
    return 1 if report.failures else 0
