"""The maximally parallel executor for counted objects.

`step` is the executor, in NumPy over blocks and lanes. It calls compiled kernels for what NumPy does badly: chains of
dependent draws (`contest`, `leap`, `quota`, `split`) and additions at repeated positions (`scatter`).
"""
