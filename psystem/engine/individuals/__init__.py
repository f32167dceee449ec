"""The executor for individuals.

It calls the function that `codegen` writes for each phase. All else is the same for every model and is compiled once:
the step loop (`loop`), who wins a contest and what a firing changes (`commit`), and the lists and grids through which
individuals are found (`indexes`). `population` owns the arrays.
"""
