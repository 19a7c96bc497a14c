"""The sparse variational Gaussian process, on GPyTorch.

Each lattice is one minibatch of window means, and gets one natural-gradient step of size 1. With
a Gaussian likelihood that step lands on the optimum of the ELBO, equation (8.4).
Lattices do not depend on each
other's posteriors, so those of a backlog or a fleet are stacked along the batch dimension.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import torch

from streamfuse.fusion.lattice import Lattice, Posterior

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # its own use of torch.jit
    import gpytorch

_STACK = 128  # lattices in one call: more would leave the cache, and gain nothing
_PADDING = 8  # sizes are multiples of this, so that most lattices share a stack
_UNSEEN = 1e-30  # the precision of a point that only pads a lattice
_FARTHEST = 40.0  # lengthscales, at which correlation is below rounding


class _Matern(gpytorch.kernels.MaternKernel):  # type: ignore[misc]
    def covar_dist(self, x1: torch.Tensor, x2: torch.Tensor, **_: object) -> torch.Tensor:
        # The default goes through squared distances, which loses half the digits of close points.
        return (x1 - x2.mT).abs()


class _Model(gpytorch.models.ApproximateGP):  # type: ignore[misc]
    def __init__(self, points: torch.Tensor) -> None:
        natural = gpytorch.variational.NaturalVariationalDistribution(
            points.shape[-2], points.shape[:1]
        )
        strategy = gpytorch.variational.VariationalStrategy(
            self, points, natural, learn_inducing_locations=False, jitter_val=0.0
        )
        super().__init__(strategy)
        strategy.variational_params_initialized.fill_(1)  # at the prior, with no random nudge
        self.kernel = _Matern(nu=0.5)
        self.double()
        self.kernel.lengthscale = torch.ones(1, dtype=torch.float64)
        self.kernel.requires_grad_(False)

    def forward(self, points: torch.Tensor) -> "gpytorch.distributions.MultivariateNormal":
        return gpytorch.distributions.MultivariateNormal(
            torch.zeros(points.shape[:-1], dtype=points.dtype), self.kernel(points)
        )


def smooth(lattices: Sequence[Lattice]) -> list[Posterior]:
    """The posterior on each lattice."""
    by_size: dict[int, list[int]] = {}
    for index, lattice in enumerate(lattices):
        by_size.setdefault(_padded(len(lattice.values)), []).append(index)
    found: dict[int, Posterior] = {}
    for size, indices in by_size.items():
        for start in range(0, len(indices), _STACK):
            stack = indices[start : start + _STACK]
            found.update(zip(stack, _update([lattices[i] for i in stack], size), strict=True))
    return [found[index] for index in range(len(lattices))]


def _padded(size: int) -> int:
    """A size that depends on the lattice alone, so that its company cannot change its rounding."""
    return 2 if size <= 2 else -(-size // _PADDING) * _PADDING


def _update(lattices: list[Lattice], size: int) -> list[Posterior]:
    shape = (len(lattices), size)
    steps, values, precisions = np.ones(shape), np.zeros(shape), np.full(shape, _UNSEEN)
    for row, lattice in enumerate(lattices):
        count = len(lattice.values)
        steps[row, 1:count] = lattice.steps
        values[row, :count], precisions[row, :count] = lattice.values, lattice.precisions
    steps[:, 0] = 0
    points = torch.from_numpy(np.minimum(steps, _FARTHEST).cumsum(1)).unsqueeze(-1)

    with (
        torch.enable_grad(),
        gpytorch.settings.debug(False),
        gpytorch.settings.lazily_evaluate_kernels(False),
        gpytorch.settings.min_fixed_noise(double_value=0.0),
    ):
        model = _Model(points)
        noise = torch.from_numpy(1 / precisions)
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=size)
        (-elbo(model(points), torch.from_numpy(values)).sum()).backward()
        with torch.no_grad():
            # This is gpytorch.optim.NGD's step. Making any torch optimiser loads the compiler,
            # which takes seconds and over 100 MB.
            for natural in model.variational_parameters():
                natural -= size * natural.grad
            # The signal is wanted at the inducing points themselves: undo the whitening there.
            whitened = model.variational_strategy._variational_distribution()
            root = torch.linalg.cholesky(model.kernel(points).to_dense())
            means = (root @ whitened.mean.unsqueeze(-1)).squeeze(-1).numpy()
            spread = (root @ whitened.lazy_covariance_matrix.root.to_dense()).numpy()
    variances = np.square(spread).sum(-1)
    covariances = (spread[:, 1:] * spread[:, :-1]).sum(-1)
    return [
        Posterior(means[row, :count], variances[row, :count], covariances[row, : count - 1])
        for row, count in enumerate(len(lattice.values) for lattice in lattices)
    ]


# torch loads seconds' worth of modules on first use: better now than before the first estimate.
smooth([Lattice(np.ones(1), np.zeros(2), np.ones(2), 0.0, 1.0)])
