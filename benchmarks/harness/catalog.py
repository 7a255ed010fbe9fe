"""Finding the benchmarks, and running one in this process.

Their files are parsed, since importing one may start MPI, after which mpirun cannot be started.
"""

import argparse
import ast
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

PROGRAM = "python -m benchmarks"
GROUPS = {
    "speed": "time on one core, and the time to start",
    "scaling": "finer grids and more ranks",
    "memory": "what is stored, and how it grows",
    "accuracy": "error bars, methods and the paper; hours",
}


class Benchmark:
    """What a file GROUP/NAME.py says of itself. The package's docstring lists the parts."""

    def __init__(self, path: Path) -> None:
        tree = ast.parse(path.read_text("utf-8"))
        values = {ast.unparse(n.targets[0]): n.value for n in tree.body if type(n) is ast.Assign}
        self.group, self.name = path.parent.name, path.stem
        self.summary = (ast.get_docstring(tree) or "").partition("\n")[0]
        self.peers: Sequence[str] = ast.literal_eval(values.get("PEERS", "()"))
        self.on_all_cores: bool = ast.literal_eval(values.get("ON_ALL_CORES", "False"))

    def lack(self) -> str | None:
        """What keeps it from running here."""
        lacking = " and ".join(peer for peer in self.peers if find_spec(peer) is None)
        return f'needs {lacking}; pip install --editable ".[peers]"' if lacking else None

    def command(self, *arguments: str) -> list[str]:
        """The command of a process that calls `run_here`."""
        return [sys.executable, "-u", "-m", __spec__.name, self.name, *arguments]

    def run_here(self, arguments: Sequence[str]) -> None:
        if lack := self.lack():
            sys.exit(f"{self.name} {lack}")
        module = import_module(f"benchmarks.{self.group}.{self.name}")
        program, layout = f"{PROGRAM} {self.name}", argparse.RawDescriptionHelpFormatter
        parser = argparse.ArgumentParser(program, None, module.__doc__, formatter_class=layout)
        if hasattr(module, "add_arguments"):
            module.add_arguments(parser)
            module.main(parser.parse_args(arguments))
        else:
            parser.parse_args(arguments)
            module.main()


@cache
def catalog() -> dict[str, Benchmark]:
    root = Path(__file__).parents[1]
    paths = [path for group in GROUPS for path in sorted((root / group).glob("[a-z]*.py"))]
    return {path.stem: Benchmark(path) for path in paths}


if __name__ == "__main__":
    catalog()[sys.argv[1]].run_here(sys.argv[2:])
