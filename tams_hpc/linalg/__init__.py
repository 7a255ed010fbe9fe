"""Linear solvers and preconditioners for a model's matrices, and the layout of its vectors."""
