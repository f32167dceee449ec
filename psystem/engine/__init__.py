"""Plan to counts: the maximally parallel executor.

`step` is the executor, in NumPy over blocks and lanes. It calls compiled kernels for what NumPy does badly: chains
of dependent draws (`contest`, `race`, `quota`, `split`) and additions at repeated positions (`scatter`).
"""
