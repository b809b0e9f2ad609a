"""Linear equations with noise, whose samples are jointly normal with moments known by hand."""

import math

import numpy as np
import scipy.stats

import jaxplankton as jpk


class Feedback(jpk.Model):
    """dx = -b x(t - tau) dt + sigma dW"""

    b: float = 0.8
    tau: float = 1.3
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        return (-self.b * past[0][0],)

    def state_bounds(self):
        return {"x": (-np.inf, np.inf)}


def stationary_variance(b, tau, sigma, xp=np):
    """Kuechler and Mensch (1992)."""
    return sigma**2 * (1 + xp.sin(b * tau)) / (2 * b * xp.cos(b * tau))


def feedback_response(b, tau, end, parts=200):
    """Times, and the answer to a unit kick, by the trapezoidal rule."""
    dt, count = tau / parts, math.ceil(end / tau + 1) * parts
    x = np.ones(count + parts + 1)
    for i in range(parts, count, parts):
        old = x[i - parts : i + 1]
        x[i + 1 : i + parts + 1] = x[i] - b * dt * np.cumsum(old[1:] + old[:-1]) / 2
    return dt * np.arange(count + 1), x[: count + 1]


def covariance(response, ts, sigma, dt=2e-3):
    """Of x at these times, from a known history."""
    s = np.arange(dt / 2, ts.max(), dt)
    kicks = np.interp(ts[:, None] - s, *response, left=0)
    return sigma**2 * dt * kicks @ kicks.T


def log_density(values, mean, matrix, noise):
    return scipy.stats.multivariate_normal(mean, matrix + noise**2 * np.eye(len(values))).logpdf(
        values
    )


def conditioned(matrix, values, noise):
    """The mean and deviation of the entries after the first few, whose noisy values are given."""
    n = len(values)
    gain = np.linalg.solve(matrix[:n, :n] + noise**2 * np.eye(n), matrix[:n, n:]).T
    return gain @ values, np.sqrt(np.diag(matrix[n:, n:] - gain @ matrix[:n, n:]))


def draw(matrix, noise, seed=0):
    rng = np.random.default_rng(seed)
    return np.linalg.cholesky(matrix + noise**2 * np.eye(len(matrix))) @ rng.normal(
        size=len(matrix)
    )
