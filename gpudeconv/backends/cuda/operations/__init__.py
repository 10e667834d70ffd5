"""The operations of the `cupy` backend, in the families of `backends.operations`, where each is described.

A method here allocates its outputs and launches a kernel from `kernels/`. The arguments of a launch are in the order of
that kernel's parameters, after the number of planes.
"""
