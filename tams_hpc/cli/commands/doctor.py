"""tams doctor"""

from dataclasses import asdict

from ...doctor.installation import Check, check_installation
from ...doctor.model import check_model
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    checks = check_installation(context.world)
    status = 0 if all(check.passed for check in checks) else 1
    if context.arguments.job is not None:
        of_model = check_model(context.settings, context.world)
        status = status or (0 if all(check.passed for check in of_model) else 2)
        checks += of_model
    data = {"passed": status == 0, "checks": [asdict(check) for check in checks]}
    return Answer(data, "\n".join(map(_line, checks)), status)


def _line(check: Check) -> str:
    return f"{'ok' if check.passed else 'FAILED':<8}{check.name:<22}{check.detail}"
