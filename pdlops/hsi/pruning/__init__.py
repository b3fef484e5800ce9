"""Finding which spectra of a library a scene holds.

- ``groups`` averages similar pixels, which removes most of the noise and keeps the mixtures;
- ``subsets`` finds the few spectra that fit those averages, by nonnegative least squares;
- ``selection`` repeats that while it learns how far the library can be trusted;
- ``findings`` says what was kept, and how sure that is.
"""

from pdlops.hsi.pruning.library import prune

__all__ = ["prune"]
