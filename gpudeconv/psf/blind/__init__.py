"""Find the PSF from the image itself.

`reading` takes a bounded part of the image, as a `View`. `search` then has `candidates` propose PSFs for it:

- stars and beads: `peaks`, `points`, `cutouts`, `variation` and `cleaning`; where they are no simple peaks, `streaks`
- a calibration target: `edges`
- a lens's blur: `lens`, which like `stacks` and `widths` goes by the `likelihood` of the image's `spectrum`
- camera shake: `shake`, with `shake_images`, `shake_steps`, `shake_constants` and `free_kernel`; and lamps' `streaks`

`trials` restores the view under each and asks the judge, and a `contest` chooses by its verdicts. `regions` adds PSFs
for the places that the winner does not fit. `refining` tries a given PSF's corrections in the same way.
`filters` has the host's filters, which several of these share, and `recording` says what a GPU may keep as graphs.
"""
