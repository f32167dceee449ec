"""The executor for individuals.

Each phase is lowered to one small compiled function (`lower`, `match`, `emit`), which finds the firings and computes
their new values. All else is the same for every model and is compiled once: the step loop (`loop`), who wins a contest
and what a firing changes (`commit`), and the lists and grids through which individuals are found (`indexes`).

`population` owns the arrays. The compiled code reaches them through tables of addresses, which `layout` describes.
"""
