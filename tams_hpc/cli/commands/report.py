"""tams report"""

import argparse
from dataclasses import asdict

from ...api.stored import report_on
from ..answer import Answer


def execute(arguments: argparse.Namespace) -> int:
    report = report_on(arguments.folder, arguments.out)
    text = f"report: {report.page}\nits figures, table and job file: {report.table.parent}"
    Answer(asdict(report), text).show(arguments.json)
    return 1 if report.failures else 0
