"""The names of the report's files, relative to its folder."""

PAGE = "report.html"
TABLE = "report/estimates.csv"
JOB = "report/job.toml"
FIGURES = ("probability", "precision", "spread", "levels", "times", "paths")
KINDS = ("png", "pdf")


def figure_file(name: str, kind: str) -> str:
    return f"report/{name}.{kind}"


def all_files() -> list[str]:
    return [PAGE, TABLE, JOB, *(figure_file(name, kind) for name in FIGURES for kind in KINDS)]
