"""The executor for individuals.

It calls the functions that `codegen` writes for a model. All else is the same for every model and is compiled once: the
step loop (`loop`), whom a pass visits (`selection`), who wins a `contest`, and the `indexes` through which individuals
are found. The arrays of a run lie in one `arena`, and a `population` has those of a batch of runs.
"""
