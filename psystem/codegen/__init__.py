"""Plan to the source of kernels, for the rules of individuals.

Each phase is lowered to one small function (`lower`, `match`, `emit`), which finds the firings and computes their new
values. It reaches its data through tables of addresses, which `layout` describes.
"""
