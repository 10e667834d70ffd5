"""Find the PSF from the image itself.

`view` reads a bounded part of the image, as the `View` of `windows`. `search` then chooses among the methods:

- stars and beads: `peaks`, `points` and `cleaning`
- a calibration target: `edges`
- a lens's blur: `lens`, which like `widths` goes by the `likelihood` of the image's `spectrum`
- camera shake: `shake`, with `shake_steps`, `shake_constants` and `free_kernel`
"""
