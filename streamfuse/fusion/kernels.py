"""Smooth and periodic kernels on the SVGP: equation (9.9). Their parameters maximise the ELBO.

Each minibatch is scaled to a variance of 1, so the parameters do not depend on the signal's units.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize

from streamfuse.fusion.lattice import Posterior
from streamfuse.fusion.minibatch import Minibatch
from streamfuse.fusion.svgp import Matern, Model, gpytorch, settings
from streamfuse.readings import Floats, Ints


class _Parameter(NamedTuple):
    """It is learnt in logs."""

    first: float
    least: float
    most: float


_PARAMETERS = {
    "variance": _Parameter(0.5, 1e-4, 1e3),  # a lengthscale beyond the minibatch needs a large one
    "lengthscale": _Parameter(20, 0.5, 1e4),  # in windows
    "white": _Parameter(1e-4, 1e-8, 1),  # its least keeps the covariance within double precision
    "cycle_variance": _Parameter(0.5, 1e-3, 1e2),  # from its least, a cycle can still be found
    "cycle_smoothness": _Parameter(1, 0.02, 20),  # from a narrow peak to a sine
    "coherence": _Parameter(20, 1, 1e4),  # the periods over which the cycle keeps its shape
    "noise": _Parameter(1, 1, 1e4),  # lone readings of a smooth signal pass for exact otherwise
}
_FIRST = np.log([parameter.first for parameter in _PARAMETERS.values()])
_BOUNDS = np.log([(parameter.least, parameter.most) for parameter in _PARAMETERS.values()])
_ITERATIONS = 15, 3  # of L-BFGS while the parameters are young, and on each later minibatch
_YOUNG = 256  # final observations
_INERTIA = 0.1, 2.0  # likewise, the prior precision with which the last log parameters are held
_CHUNK = 2_000  # windows of a gap that are predicted at once, which bounds the memory
_OFF = 16  # noise variances between an observation and its estimate, past which it is a jump


class _Kernel(gpytorch.kernels.Kernel):  # type: ignore[misc]
    def __init__(self, batch: Minibatch, logs: torch.Tensor) -> None:
        super().__init__()
        self._logs, self._period = logs, batch.period
        self._matern, self._envelope = Matern(nu=batch.smoothness), Matern(nu=0.5)

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, **_: object) -> torch.Tensor:
        of = dict(zip(_PARAMETERS, self._logs.exp(), strict=True))
        lags, length = x1 - x2.mT, of["lengthscale"]
        covariance = of["variance"] * self._matern.forward(x1 / length, x2 / length)
        if self._period:
            length = of["coherence"] * self._period
            cycle = torch.exp(
                -2 * torch.sin(math.pi * lags / self._period) ** 2 / of["cycle_smoothness"]
            )
            envelope = self._envelope.forward(x1 / length, x2 / length)
            covariance = covariance + of["cycle_variance"] * cycle * envelope
        found: torch.Tensor = covariance + of["white"] * of["variance"] * (lags == 0)
        return found


class _Scaled:
    """A minibatch as tensors, with a mean of 0 and a variance of about 1."""

    def __init__(self, batch: Minibatch) -> None:
        self._batch, self.mean = batch, float(batch.means.mean())
        self.scale = float(batch.means.var() + batch.variances.mean()) ** 0.5
        self.points = self.place(batch.windows)
        self.values = torch.from_numpy((batch.means - self.mean) / self.scale)[None]
        self._noise = torch.from_numpy(np.maximum(batch.variances / self.scale**2, 1e-10))[None]

    def place(self, windows: Ints) -> torch.Tensor:
        return torch.from_numpy((windows - self._batch.windows[-1]).astype(float))[None, :, None]

    def noise(self, logs: torch.Tensor) -> torch.Tensor:
        return self._noise * logs[-1].exp()

    def fitted(self, logs: torch.Tensor) -> Model:
        """The SVGP, with its variational distribution at the optimum."""
        model = Model(self.points, _Kernel(self._batch, logs))
        model.natural_step(self.values, self.noise(logs))
        return model


def learn(batch: Minibatch, seen: int) -> list[float]:
    """The log parameters after one more minibatch. `seen` counts the observations before it."""
    data, start = _Scaled(batch), np.array(batch.parameters or _FIRST)
    iterations, inertia = _ITERATIONS[seen >= _YOUNG], _INERTIA[seen >= _YOUNG]

    def loss(logs: Floats) -> tuple[float, Floats]:
        leaf = torch.tensor(logs, requires_grad=True)
        model = data.fitted(leaf)
        elbo = model.elbo(data.values, data.noise(leaf))
        (gradient,) = torch.autograd.grad(elbo, leaf)
        moved = logs - start
        return inertia * (moved @ moved) / 2 - elbo.item(), inertia * moved - gradient.numpy()

    with settings():
        options = {"maxiter": iterations, "maxfun": 2 * iterations}
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=_BOUNDS, options=options)
    parameters: list[float] = found.x.tolist()
    return parameters


def predict(batch: Minibatch, windows: Ints) -> Posterior:
    """The posterior of the signal in these windows."""
    data, logs, parts = _Scaled(batch), torch.tensor(batch.parameters, dtype=torch.float64), []
    with settings():
        model = data.fitted(logs)
        for start in range(0, len(windows), _CHUNK):
            # One more than the chunk, for the covariance across its edge.
            found = model.marginals(data.place(windows[start : start + _CHUNK + 1]))
            parts.append([column[0, :_CHUNK] for column in found])
    means, variances, covariances = (np.concatenate(each) for each in zip(*parts, strict=True))
    means, variances = data.mean + data.scale * means, data.scale**2 * np.maximum(variances, 1e-14)

    # These kernels smear a jump. Where one leaves an observation far off, the interval says so.
    _, wanted, own = np.intersect1d(windows, batch.windows, return_indices=True)
    errors = np.square(batch.means[own] - means[wanted])
    variances[wanted] += errors * (errors > _OFF * batch.variances[own] * math.exp(logs[-1]))
    return Posterior(means, variances, data.scale**2 * covariances)
