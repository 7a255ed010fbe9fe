"""tams doctor"""

from dataclasses import asdict

from ...doctor.checkup import Checkup
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    has_job = context.arguments.job is not None
    checkup = context.job.doctor() if has_job else Checkup(context.world, None)
    data = {"passed": checkup.passed, "checks": [asdict(check) for check in checkup.checks]}
    return Answer(data, str(checkup), checkup.exit_status)
