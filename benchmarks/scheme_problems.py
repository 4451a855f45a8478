"""Problems of different kinds, each stated as terms and in the form that PyProximal solves."""

from dataclasses import dataclass

import numpy as np
import pylops
import pyproximal as pp
import scipy.signal
import scipy.sparse
from scipy.special import expit

from benchmarks.race import separable_blur
from benchmarks.total_variation import balls
from splitpsf import Poisson, Prox, Smooth, Term
from splitpsf.operators import Differences, GaussianBlur


@dataclass
class Case:
    """The peer minimises ``direct(x) + dual(operator @ x)``. ``smooth`` is the second of those."""

    title: str
    terms: list
    direct: pp.ProxOperator
    dual: pp.ProxOperator | None
    operator: pylops.LinearOperator
    smooth: pp.ProxOperator | None = None


def with_variation(title, fit, operator, shape, weight, *, theirs=None):
    """Add total variation and positivity. The peer's blocks get equal norms, which it needs."""
    theirs = pylops.aslinearoperator(operator) if theirs is None else theirs
    gradient = Differences(shape)
    gain = float(abs((theirs.H @ theirs).eigs(1, tol=1e-3)[0]) / 8) ** 0.5
    terms = [Term(fit, operator), Term(pp.L21(2, weight), gradient), Term(pp.Box(0))]
    both = pp.VStack([fit, pp.L21(2, weight / gain)], nn=[theirs.shape[0], gradient.shape[0]])
    return Case(title, terms, pp.Box(0), both, pylops.VStack([theirs, gain * gradient]))


def deblurring(size=192, seed=0):
    shape = size, size
    blur = GaussianBlur(shape, 2.0)
    counts = np.random.default_rng(seed).poisson(blur @ balls(shape) + 3.5)
    title = f"Poisson deblurring with TV, {size}×{size}"
    return with_variation(
        title, Poisson(counts, 3.5), blur, shape, 0.02, theirs=separable_blur(shape, 2.0)
    )


def inpainting(size=128, seed=0):
    random, image = np.random.default_rng(seed), balls((size, size)).ravel()
    seen = np.flatnonzero(random.random(image.size) < 0.3)
    fit = pp.L2(b=image[seen] + 3 * random.normal(size=seen.size))
    title = f"Inpainting with TV, {size}×{size}"
    return with_variation(title, fit, pylops.Restriction(image.size, seen), (size, size), 2.0)


def projector(size, views):
    """Share each pixel between the two nearest bins of each view."""
    y, x = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    bins, pixels = 3 * size // 2 + 2, np.tile(np.arange(size**2), 2)
    for angle in np.pi * np.arange(views) / views:
        left, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + (bins - 1) / 2, 1)
        places = np.r_[left, left + 1].astype(int), pixels
        yield scipy.sparse.csr_array((np.r_[1 - share, share], places), (bins, size**2))


def tomography(size=96, views=40, seed=0, subsets=1):
    blocks, image = list(projector(size, views)), balls((size, size)).ravel()
    groups = [scipy.sparse.vstack(blocks[k::subsets], format="csr") for k in range(subsets)]
    random = np.random.default_rng(seed)
    data = [each @ image + 20 * random.normal(size=each.shape[0]) for each in groups]
    radon = pylops.MatrixMult(scipy.sparse.vstack(groups, format="csr"))
    title = f"Tomography with TV, {size}×{size}, {views} views"
    title += f" in {subsets} terms" * (subsets > 1)
    case = with_variation(title, pp.L2(b=np.concatenate(data)), radon, (size, size), 100.0)
    case.terms[:1] = [Term(pp.L2(b=b), each) for b, each in zip(data, groups)]
    return case


def mri(size=128, seed=0):
    """The peer gets the data term's exact prox, which leaves it only the gradient to apply."""
    random, shape = np.random.default_rng(seed), (size, size)
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2))
    seen = np.flatnonzero(random.random(shape) < 0.1 + np.exp(-60 * frequency**2))
    transform = pylops.signalprocessing.FFT2D(shape, norm="ortho", engine="scipy")
    fourier = pylops.Restriction(size**2, seen, dtype=complex) @ transform
    image = balls(shape) * np.exp(1j * np.linspace(0, 1, size))
    data = fourier @ image.ravel() + random.normal(size=(seen.size, 2)) @ [1, 1j]
    fit, norm, gradient = pp.L2(b=data), pp.L21(2, 0.5), Differences(shape, periodic=True)

    def prox(x, tau):
        spectrum = transform.matvec(x + 0j)
        spectrum[seen] = (spectrum[seen] + tau * data) / (1 + tau)
        return transform.rmatvec(spectrum)

    direct = Prox(prox, value=lambda x: np.linalg.norm(fourier @ x - data) ** 2 / 2)
    terms = [Term(fit, fourier), Term(norm, gradient)]
    return Case(f"Undersampled MRI with TV, {size}×{size}", terms, direct, norm, gradient)


def effects(random, size):
    return random.normal(size=size) * (random.random(size) < 0.03)


def lasso(rows=800, columns=2400, correlation=0.9, seed=0):
    """Neighbouring features are correlated, as those of a spectrum or a genome are."""
    random = np.random.default_rng(seed)
    white = random.normal(size=(rows, columns))
    matrix = scipy.signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)
    data = matrix @ effects(random, columns) + random.normal(size=rows)
    fit, penalty = pp.L2(b=data), pp.L1(0.01 * np.abs(data @ matrix).max())
    smooth = Smooth(lambda x: fit(matrix @ x), lambda x: (matrix @ x - data) @ matrix)
    title = f"Lasso, dense {rows}×{columns}, correlation {correlation:g}"
    terms = [Term(fit, matrix), Term(penalty)]
    return Case(title, terms, penalty, fit, pylops.MatrixMult(matrix), smooth)


def logistic(rows=20_000, columns=5000, words=40, seed=0):
    """Documents as bags of words, whose frequencies follow Zipf's law."""
    random, frequency = np.random.default_rng(seed), 1 / np.arange(10, 10 + columns)
    used = random.choice(columns, rows * words, p=frequency / frequency.sum())
    places = np.repeat(np.arange(rows), words), used
    matrix = scipy.sparse.csr_array((np.ones(used.size), places), (rows, columns))
    signs = np.where(random.random(rows) < expit(3 * matrix @ effects(random, columns)), 1, -1)
    loss = Smooth(lambda u: np.logaddexp(0, -signs * u).sum(), lambda u: -signs * expit(-signs * u))
    smooth = Smooth(lambda x: loss(matrix @ x), lambda x: matrix.T @ loss.grad(matrix @ x))
    title, terms = (
        f"Logistic lasso, sparse {rows}×{columns}",
        [Term(loss, matrix), Term(pp.L1(5.0))],
    )
    return Case(title, terms, pp.L1(5.0), None, pylops.MatrixMult(matrix), smooth)
