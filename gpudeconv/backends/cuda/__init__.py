"""The `cupy` backend: cuFFT, and the CUDA kernels in `kernels/`.

| module | job |
|---|---|
| `backend` | joins the rest into `CupyBackend` |
| `operations/` | launches the kernels, one family of operations to a file |
| `device` | the device, its stream and its memory, and the primitives |
| `sources`, `loader` | find, compile and launch a kernel |
| `fourier` | cuFFT's plans |
| `transfers` | copies through pinned memory |
| `graphs`, `stretches`, `capture` | `Backend.replay` as CUDA graphs |

Only `sources` can be imported without CuPy.
"""
