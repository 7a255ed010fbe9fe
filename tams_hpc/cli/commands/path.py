"""tams path"""

from ..answer import Answer, fields
from ..session import Context


def execute(context: Context) -> Answer:
    path = context.job.path(context.folder)
    data = fields(path, "noise_norm arrival_time alignment other_routes warnings")
    text = f"{path}\npath: {path.files[0]}, drawn in path.png and path_states.png beside it"
    return Answer(data | {"file": path.files[0]}, text)
