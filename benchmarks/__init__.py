"""The benchmarks of tams_hpc. `python -m benchmarks --help` lists them.

A benchmark is one file, GROUP/NAME.py, whose name does not start with an underscore. It has:

- a docstring, whose first line is its line in the list;
- `main()`, which prints with `harness.print_table` and ends with `harness.verdict`;
- if it takes arguments, `add_arguments(parser)`, and then `main` is given their values;
- if it compares with other codes, `PEERS`, the modules without which it is skipped;
- if it is to be started under mpirun on all local cores, `ON_ALL_CORES = True`.

The last two must be literals, because they are read without importing the file.
"""

from tams_hpc.cli.launch import limit_threads

limit_threads()  # before any benchmark imports NumPy
