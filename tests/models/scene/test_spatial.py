"""The spatial algebra against dense matrices of the microphones themselves."""

import jax
import numpy as np
import scipy

from jaxhear.models.scene import spatial

MICROPHONES, BINS = (3, 2), 4
ALL = np.ones(5, bool)


def draw(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


@jax.jit
def infer(frames, y, talker, rest):
    def channels(x):
        return spatial.differences(x, MICROPHONES, jax.numpy.asarray(ALL))

    def covariance(frames):
        return jax.vmap(lambda x: spatial.outer(channels(x)))(frames).sum(0)

    filters = spatial.wiener_filters(
        jax.vmap(covariance)(frames), MICROPHONES, jax.numpy.asarray(ALL), 0 * rest
    )
    estimates, distances = spatial.separate(filters, channels(y))
    return estimates, spatial.frame_energy(filters, distances, jax.numpy.asarray(5.0), talker, rest)


def dense(frames):
    """Both covariances, with a mean of one at the front microphones."""
    covariances = np.einsum("stif,stjf->sfij", frames, frames.conj())
    return covariances / covariances[..., [0, 3], [0, 3]].mean(axis=-1)[..., None, None]


def test_filters_and_density_are_those_of_the_gaussian_model(float64):
    rng = np.random.default_rng(0)
    frames, y = draw(rng, 2, 30, 5, BINS), draw(rng, 5, BINS)
    estimates, energy = infer(frames, y, np.full(BINS, 0.8), np.full(BINS, 1.2))

    talker, rest = dense(frames)
    precisions, density = np.linspace(0, 40, 8001)[:, None], 0
    for estimate, share, weight in zip(estimates, spatial.SHARES, (0.6, 0.4), strict=True):
        covariance = share * talker + (1 - share) * rest
        solved = np.linalg.solve(covariance, y.T[..., None])
        np.testing.assert_allclose(estimate, (share * talker @ solved)[:, [0, 3], 0].T, atol=5e-3)
        distance = np.sum(y.T.conj() * solved[..., 0], axis=1).real / 2
        gaussian = precisions**5 * np.exp(-precisions * distance)
        gaussian /= np.linalg.det(2 * np.pi * covariance).real
        density += weight * scipy.integrate.simpson(
            gaussian * np.exp(-precisions), dx=0.005, axis=0
        )
    np.testing.assert_allclose(energy, -np.log(density).sum(), atol=0.02)


def test_microphones_that_hear_nearly_the_same_are_told_apart_in_float32():
    """The two sources differ only by a delay of a thousandth of a cycle between microphones."""
    rng = np.random.default_rng(1)
    steering = np.exp(2e-3j * np.pi * np.outer([-1, 1], [0, 1, 2, 0, 1]))[:, None, :, None]
    frames = steering * draw(rng, 2, 30, 1, BINS)
    estimates, _ = infer(frames, frames[:, 0].sum(axis=0), *np.ones((2, BINS)))
    assert estimates.dtype == np.complex64
    assert (
        np.abs(np.asarray(estimates) - frames[0, 0, 0]).max() < 0.1 * np.abs(frames[1, 0, 0]).max()
    )
