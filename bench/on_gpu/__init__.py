"""Prove and time the CUDA path on a real GPU: ``python -m bench.on_gpu OUT``. docs/cuda.md describes it.

`__main__`, `steps`, `supervisor` and `report` need only the standard library, so they work where nothing else does.
Each step runs in a process of its own, through `child`.
"""
