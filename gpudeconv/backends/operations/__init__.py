"""The operations of a backend, one family to a file, each with its plain definition.

A family is a class that derives from the families that it uses. `protocol` joins them, and has their conventions.

| file | class | operations |
|---|---|---|
| `primitives` | `Primitives` | making, moving, gathering and transforming arrays: all that a new backend must supply |
| `arithmetic` | `Arithmetic` | linear combinations, products, tone curves and reductions |
| `descents` | `Descents` | steps of conjugate gradients, and the guard on FISTA's momentum |
| `wavelets` | `Wavelets` | filter banks, frames, and shrinkage in them and in DCT blocks |
| `fourier` | `FourierSteps` | filters and steps towards the data |
| `photons` | `PhotonSteps` | Richardson-Lucy's steps, on the full grid and with one of half the size |
| `smoothing` | `Smoothing` | local means, and blends of estimates |
| `convolutions` | `Convolutions` | the layers of a convolutional network |
| `gradients_and_peaks` | `GradientsAndPeaks` | strong edges, local extremes, and outliers |
| `windows` | `Windows` | weighted windows of periodic planes |
| `fits` | `SmallFits` | fits of a few parameters, on the host |

A constant that the CPU kernels use belongs directly in `backends/`, where their cache notices a change to it.
"""
