"""Make one image of several *frames*, which are exposures or views of one scene.

Under white noise, frames Yₖ with transfer functions Hₖ and weights wₖ hold exactly what one image does (Zackay and
Ofek, 2017): Σ wₖ Hₖ* Yₖ / R, under the transfer function R = √(Σ wₖ |Hₖ|²). So that image is made, and any method
restores it. `combination` takes these steps in turn:

1. `frame` corrects and measures each frame as a single image would be, and keeps it on the disk.
2. `registration` and `photometry` find its place, exposure and background against the *reference*, which is the first.
3. `refitting` improves PSFs that were found, by what all the frames show.
4. `merging` sums the frames a tile at a time, without what only one of them shows. `joint_psf` gives the sum's PSF.
"""
