"""Our warnings are errors in the tests. Each of these marks lets one pass, in a test that draws it on purpose."""

import pytest

# An exact periodic grid is a convenient way to test many other things, whatever the image.
BORDERS_NEED_NOT_JOIN = pytest.mark.filterwarnings("ignore:the image's opposite borders")
# Small PSFs keep the tests quick, and the public ones come as they are.
PSF_MAY_BE_CUT_OFF = pytest.mark.filterwarnings("ignore:the PSF is cut off in depth")
