"""The sparse variational Gaussian process, on GPyTorch.

Each lattice is one minibatch of window means, and gets one natural-gradient step of size 1. With
a Gaussian likelihood that step lands on the optimum of the ELBO, equation (9.5). Lattices do not
depend on each other's posteriors, so those of a backlog or a fleet are stacked as one batch.
"""

import gc
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

from streamfuse.fusion import kalman
from streamfuse.fusion.lattice import LONGEST_DENSE, Lattice, Posterior

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # its own use of torch.jit
    import gpytorch as gpytorch

_STACK = 128 * 24**2  # entries of the covariances in one call: more would leave the cache
_PADDING = 8  # sizes are multiples of this, so that most lattices share a stack
_UNSEEN = 1e-30  # the precision of a point that only pads a lattice
_FARTHEST = 40.0  # lengthscales, at which correlation is below rounding


class Matern(gpytorch.kernels.MaternKernel):  # type: ignore[misc]
    """With a lengthscale of 1: the points are scaled instead."""

    def __init__(self, nu: float) -> None:
        super().__init__(nu=nu)
        self.double().requires_grad_(False)
        self.lengthscale = torch.ones(1, dtype=torch.float64)

    def covar_dist(self, x1: torch.Tensor, x2: torch.Tensor, **_: object) -> torch.Tensor:
        """The default squares the distances, and so loses half the digits of close points."""
        return (x1 - x2.mT).abs()


class Model(gpytorch.models.ApproximateGP):  # type: ignore[misc]
    """An SVGP for each row of `points`, with an inducing point at each. Use it in `settings()`."""

    def __init__(self, points: torch.Tensor, kernel: "gpytorch.kernels.Kernel") -> None:
        natural = gpytorch.variational.NaturalVariationalDistribution(
            points.shape[-2], points.shape[:1]
        )
        strategy = gpytorch.variational.VariationalStrategy(
            self, points, natural, learn_inducing_locations=False, jitter_val=0.0
        )
        super().__init__(strategy)
        strategy.variational_params_initialized.fill_(1)  # at the prior, with no random nudge
        self.kernel, self.points = kernel, points
        self.double()

    def forward(self, points: torch.Tensor) -> "gpytorch.distributions.MultivariateNormal":
        """The prior."""
        return gpytorch.distributions.MultivariateNormal(
            torch.zeros(points.shape[:-1], dtype=points.dtype), self.kernel(points)
        )

    def elbo(self, values: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        """Equation (9.5), summed over the rows."""
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        size = values.shape[-1]
        per_point = gpytorch.mlls.VariationalELBO(likelihood, self, num_data=size)
        total: torch.Tensor = size * per_point(self(self.points), values).sum()
        return total

    def natural_step(self, values: torch.Tensor, noise: torch.Tensor) -> None:
        """gpytorch.optim.NGD's step. Making any torch optimiser would load the compiler, which
        takes seconds and over 100 MB."""
        naturals = list(self.variational_parameters())
        gradients = torch.autograd.grad(self.elbo(values, noise), naturals)
        with torch.no_grad():
            for natural, gradient in zip(naturals, gradients, strict=True):
                natural += gradient

    def marginals(self, at: torch.Tensor | None = None) -> Posterior:
        """A row of the posterior for each row of `at`, by default the inducing points."""
        with torch.no_grad():
            whitened = self.variational_strategy._variational_distribution()
            loadings = root = torch.linalg.cholesky(self.kernel(self.points).to_dense())
            if at is not None:
                cross = self.kernel(self.points, at).to_dense()
                loadings = torch.linalg.solve_triangular(root, cross, upper=False).mT
            means = (loadings @ whitened.mean.unsqueeze(-1)).squeeze(-1)
            spread = loadings @ whitened.lazy_covariance_matrix.root.to_dense()
            variances, covariances = _band(spread)
            if at is not None:  # what the inducing points leave open
                pairs = torch.stack((at, at.roll(-1, -2)), -2)
                prior, explained = self.kernel(pairs).to_dense(), _band(loadings)
                variances += prior[..., 0, 0] - explained[0]
                covariances += prior[..., :-1, 0, 1] - explained[1]
        return Posterior(means.numpy(), variances.numpy(), covariances.numpy())


def _band(root: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The diagonal of `root @ root.mT`, and the one above it."""
    return root.square().sum(-1), (root[..., 1:, :] * root[..., :-1, :]).sum(-1)


@contextmanager
def settings() -> Iterator[None]:
    """Dense and exact, with no floor under the noise."""
    with (
        torch.enable_grad(),
        gpytorch.settings.debug(False),
        gpytorch.settings.lazily_evaluate_kernels(False),
        gpytorch.settings.min_fixed_noise(double_value=0.0),
    ):
        yield


def smooth(lattices: Sequence[Lattice]) -> list[Posterior]:
    """The posterior on each lattice."""
    by_size: dict[int, list[int]] = {}
    found: dict[int, Posterior] = {}
    for index, lattice in enumerate(lattices):
        if len(lattice.values) > LONGEST_DENSE:  # the same posterior, at a linear cost
            (found[index],) = kalman.smooth([lattice])
        else:
            by_size.setdefault(_padded(len(lattice.values)), []).append(index)
    for size, indices in by_size.items():
        for start in range(0, len(indices), most := _STACK // size**2):
            stack = indices[start : start + most]
            found.update(zip(stack, _update([lattices[i] for i in stack], size), strict=True))
    return [found[index] for index in range(len(lattices))]


def _padded(size: int) -> int:
    """A size that depends on the lattice alone, so that its company cannot change its rounding."""
    return 2 if size <= 2 else -(-size // _PADDING) * _PADDING


def _update(lattices: list[Lattice], size: int) -> list[Posterior]:
    shape = (len(lattices), size)
    distances, values, precisions = np.ones(shape), np.zeros(shape), np.full(shape, _UNSEEN)
    for row, lattice in enumerate(lattices):
        count = len(lattice.values)
        distances[row, 1:count] = lattice.distances
        values[row, :count], precisions[row, :count] = lattice.values, lattice.precisions
    distances[:, 0] = 0
    points = torch.from_numpy(np.minimum(distances, _FARTHEST).cumsum(1)).unsqueeze(-1)

    with settings():
        model = Model(points, Matern(nu=0.5))
        model.natural_step(torch.from_numpy(values), torch.from_numpy(1 / precisions))
        means, variances, covariances = model.marginals()
    # GPyTorch's modules refer to themselves, so only a collection frees their matrices.
    del model
    gc.collect(1)
    return [
        Posterior(means[row, :count], variances[row, :count], covariances[row, : count - 1])
        for row, count in enumerate(len(lattice.values) for lattice in lattices)
    ]


# torch loads seconds' worth of modules on first use: better now than before the first estimate.
smooth([Lattice(np.ones(1), np.zeros(2), np.ones(2), 0.0, 1.0)])
