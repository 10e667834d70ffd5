"""The judge: a small fitted network that looks at a restoration, and says where and how much it helps.

It gives only weights between an image and its restorations, so it cannot draw anything itself.

- `evidence` is what it is shown
- `network` is its layers, whose weights `fitting/fit_judge.py` wrote
- `verdict` reads its outputs, and blends restorations by them
"""
