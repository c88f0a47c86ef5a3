"""The limits and the tuning of fields and processes."""

from typing import NamedTuple


class Settings(NamedTuple):
    max_points: int = 300_000  # and terms: a sampler holds hundreds of samples of each
    max_entries: int = 2**25  # of a dense expansion: 270 MB
    eigen_points: int = 1200  # up to here all eigenvectors are found; the time grows as the cube, from 0.3 s
    dense_points: int = 5000  # up to here the correlation matrix may be formed: 200 MB
    max_rank: int = 1500  # of a smooth field on more points; the time to find out grows as its square
    lost_variance: float = 1e-4  # left out by default. It lowers pf by about beta^2 / 2 times as much.
    min_lost: float = 1e-10  # below this, eigenvalues are mostly rounding
    noted_loss: float = 1e-3  # of the variance: more, and results carry a warning
    markov_block: int = 16  # points in one product: more make fewer steps, and more arithmetic
    covariance_error: float = 1e-3  # of a process at any lag, as a share of its variance; less takes more terms
    products_per_fft: int = 400  # a matrix product does so many multiplications while an FFT handles one number


SETTINGS = Settings()
