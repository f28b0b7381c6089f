"""What a user meets: printing, refusals, the verbs, and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import multivariate_normal

import jaxhear
from examples import gallery
from experiments.graph.evidence import volatile_series
from jaxhear.graph import GraphError, Model


def model_with(transition, **prior):
    """x and theta are vectors of two, xi is a number, tau a Gamma and s a switch of two states."""

    class Written(Model):
        def prior(self, g):
            x, theta = (g.normal(jnp.zeros(2), variance=1.0) for _ in range(2))
            usual = {"x": x, "theta": theta, "xi": g.normal(0.0, variance=1.0)}
            usual |= {"tau": g.gamma(1.0, 1.0), "s": g.switch([0.5, 0.5])}
            return usual | {name: draw(g, usual) for name, draw in prior.items()}

        def transition(self, g, past, y):
            changed = transition(g, past, y)
            return past if changed is None else past | changed

    return Written()


def factors(model):
    return set(repr(model).split("posterior: ")[1].splitlines()[0][2:-1].split(") q("))


def test_a_sum_shares_a_gaussian_and_a_product_does_not():
    assert factors(gallery.Volatile(0.1)) == {"x", "xi", "theta", "tau"}
    assert factors(gallery.SpeechInColouredNoise([0.5], 1.0)) == {"s, n", "theta", "xi"}
    assert factors(gallery.GainWithUnknownLoss()) == {"gain", "loss", "tau"}
    assert "xi: Gaussian, in 257 independent copies" in repr(gallery.LogPower(257))

    def source_with_a_gain(g, p, y):
        x = g.normal(p["x"], variance=1.0)
        g.observe(y, x @ p["theta"] + p["xi"], variance=1.0)
        return {"x": x}

    assert factors(model_with(source_with_a_gain)) == {"x, xi", "theta", "tau", "s"}


REFUSALS = {
    "`x` multiplies itself.*g.factor": lambda g, p, y: g.observe(y, p["x"] @ p["x"], variance=1),
    "`xi` multiplies itself": lambda g, p, y: g.observe(y, p["xi"], variance=g.exp(p["xi"])),
    "`xi` is Gaussian.*g.exp": lambda g, p, y: g.observe(y, 0.0, variance=p["xi"]),
    "`tau` cannot be the variance.*precision=": lambda g, p, y: g.observe(y, 0, variance=p["tau"]),
    "`tau` can only be a variance": lambda g, p, y: g.observe(y, p["tau"], variance=1),
    "`xi` can only.*two normal": lambda g, p, y: g.observe(y, 0, variance=g.exp(p["xi"]) + 1),
    "`xi` is random.*g.factor": lambda g, p, y: g.observe(y, p["xi"] ** 2, variance=1),
    "`theta` is random": lambda g, p, y: g.observe(y, 1 / p["theta"], variance=1),
    "`xi`.* is random.*g.factor ?": lambda g, p, y: g.observe(y, jnp.sin(p["xi"]), variance=1),
    "`theta`.* is random": lambda g, p, y: g.observe(y, jnp.sum(p["theta"]), variance=1),
    "`x`.* is random": lambda g, p, y: g.observe(y, np.tanh(p["x"]), variance=1),
    "either a `variance` or": lambda g, p, y: g.observe(y, p["xi"]),
    "observation of `xi` must be positive": lambda g, p, y: g.observe(y, p["xi"], variance=0),
    "must be known, but `xi`": lambda g, p, y: g.observe(p["xi"], y, variance=1),
    "`x` holds a product.*g.normal": lambda g, p, y: {"x": p["x"] * p["theta"]},
    "`x` is float32 of shape .2,.": lambda g, p, y: {"x": p["xi"]},
    "Gamma `tau` is constant.*g.exp": lambda g, p, y: {"tau": g.gamma(1.0, 1.0)},
    "next `s` must be a switch": lambda g, p, y: {"s": g.switch([0.2, 0.3, 0.5])},
    "must sum to 1": lambda g, p, y: {"s": g.switch([[0.9, 0.2], [0.5, 0.5]], p["s"])},
    "3 options, but got `s`": lambda g, p, y: g.observe(y, g.choose(p["s"], [1, 2, 3]), variance=1),
    "Quadrature.*`tau`.*g.node": lambda g, p, y: g.factor(lambda a: a, p["tau"]),
    "`theta` and `x` multiply.*joins them": lambda g, p, y: (
        g.observe(y, p["theta"] @ p["x"], variance=1) or {"x": p["x"] + p["theta"]}
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_model_is_refused_when_it_is_built(message):
    with pytest.raises(GraphError, match=message):
        model_with(REFUSALS[message])


def test_a_prior_and_a_state_are_refused_by_name():
    with pytest.raises(GraphError, match=r"prior of `w` and `tau`.*`transition`"):
        model_with(lambda *_: None, w=lambda g, p: g.normal(0.0, precision=p["tau"]))
    with pytest.raises(GraphError, match=r"`w` is known in the prior.*variance=0"):
        model_with(lambda g, p, y: {"w": p["xi"]}, w=lambda g, p: 0.0)

    class Forgetful(gallery.Volatile):
        def transition(self, g, past, y):
            return {"x": past["x"]}

    with pytest.raises(GraphError, match="does not return `theta`"):
        Forgetful(0.1)


def test_data_of_the_wrong_shape_are_refused():
    model = model_with(lambda g, p, y: g.observe(y, p["x"], variance=1.0))
    with pytest.raises(ValueError, match=r"`x` has the shape \(2,\).*Time is the first axis"):
        jaxhear.run(model, np.zeros(5))
    with pytest.raises(ValueError, match="`example`"):
        model_with(lambda g, p, data: g.observe(data["y"], p["xi"], variance=1.0)).init()


def test_the_figure_has_each_variable_and_node():
    ax = jaxhear.plots.plot_graph(gallery.Volatile(0.1), ax=Figure().subplots())
    assert sorted(text.get_text() for text in ax.texts) == ["tau", "theta", "x", "x", "xi", "xi"]
    assert [line.get_marker() for line in ax.lines].count("s") == 3


class Mixture(Model):
    def prior(self, g):
        return {"s": g.switch([1.0, 0.0]), "z": g.normal(0j, variance=2.0), "last": 0.0}

    def transition(self, g, past, data):
        s = g.switch([[0.9, 0.1], [0.3, 0.7]], past["s"])
        z = g.normal(0.5j * past["z"] + data["u"], variance=g.exp(g.normal(0.0, variance=0.5)))
        g.observe(
            data["y"], g.choose(s, [0.0, 4.0]) + past["last"] / 2, precision=g.gamma(5.0, 8.0)
        )
        return {"s": s, "z": z, "last": data["y"]}


def test_simulations_have_the_moments_of_the_equations():
    steps = 40_000
    inputs = {"u": np.ones(steps), "y": np.zeros(steps)}
    data, states = jaxhear.simulate(Mixture(), jax.random.key(0), steps, inputs=inputs)
    s, z, y = map(np.asarray, (states["s"], states["z"], data["y"]))
    np.testing.assert_array_equal(data["u"], 1)
    np.testing.assert_allclose([s.mean(), s[1:][s[:-1] == 1].mean()], [0.25, 0.7], atol=0.02)
    np.testing.assert_allclose([z.mean(), z.var()], [1 / (1 - 0.5j), np.exp(0.25) / 0.75], 0.03)
    np.testing.assert_allclose(np.mean((y[1:] - y[:-1] / 2 - 4 * s[1:]) ** 2), 8 / (5 - 1), 0.03)
    with pytest.raises(GraphError, match="`xi` cannot be simulated"):
        jaxhear.simulate(
            model_with(lambda g, p, y: g.factor(jnp.sin, p["xi"])), jax.random.key(0), 1
        )


def test_the_program_grows_with_neither_order_nor_length_nor_copies():
    def size(model, data):
        return str(jax.make_jaxpr(jaxhear.free_energy)(model, data)).count(" = ")

    def frames(bins):
        return np.zeros((8, bins), complex), np.ones((8, bins))

    short = size(gallery.TVAR(16, 1e-3), np.zeros(2048))
    assert size(gallery.TVAR(40, 1e-3), np.zeros(65_536)) == short
    assert size(gallery.LogPower(300), frames(300)) <= size(gallery.LogPower(30), frames(30))


class LogNormal(Model):
    power: jax.Array = jaxhear.parameter()

    def prior(self, g):
        return {"x": g.normal(0.0, variance=1.0)}

    def transition(self, g, past, y):
        g.observe(jnp.sqrt(self.power) * jnp.log(y), past["x"], variance=1.0)
        return past


def test_a_nan_is_missing_in_the_data_but_shows_in_a_parameter():
    y, score = np.array([np.nan, np.e]), jax.jit(jax.value_and_grad(jaxhear.free_energy))
    energy, gradient = score(LogNormal(4.0), y)
    np.testing.assert_allclose([energy, gradient.power], [np.log(4 * np.pi) / 2 + 1, 0.25], 1e-5)
    assert np.isnan(score(LogNormal(-1.0), y)[0])


def test_a_long_gap_teaches_nothing_and_costs_nothing():
    y = np.append(np.full(300, np.nan), volatile_series(0.01, 0, 20)[0])
    found = jaxhear.run(gallery.Volatile(0.01), y)[1]
    np.testing.assert_allclose(found.free_energy[:300], 0, atol=1e-5)
    np.testing.assert_allclose(found.beliefs["theta"].variance[299], 1, rtol=1e-5)
    np.testing.assert_allclose(found.beliefs["xi"].variance[299], 1 + 300 * 0.01, rtol=1e-4)
    assert np.isfinite(found.free_energy).all()


@pytest.mark.slow
def test_the_smoother_has_the_gradient_of_finite_differences(float64):
    y = volatile_series(0.1, 1, 30)[0]
    y[10] = np.nan

    @jax.jit
    @jax.value_and_grad
    def blend(drift):
        found = gallery.Volatile(drift, iterations=2).smooth(y, iterations=4)
        return found.free_energy + found.beliefs["xi"].mean.sum()

    expected = (blend(0.1 + 1e-6)[0] - blend(0.1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(blend(0.1)[1], expected, rtol=1e-5)


class Scaled(gallery.Volatile):
    """`Volatile` for a signal that is `unit` times as large."""

    unit: jax.Array = jaxhear.parameter(learned=False, default=1.0)

    def prior(self, g):
        x, xi = (
            g.normal(jnp.zeros(3), variance=self.unit**2),
            g.normal(2 * jnp.log(self.unit), variance=1),
        )
        theta = g.normal(jnp.zeros(3), variance=1.0)
        return {"x": x, "theta": theta, "xi": xi, "tau": g.gamma(1.0, self.unit**2)}


@pytest.mark.slow
def test_a_fit_finds_the_drift_in_float32_at_any_level(optimised):
    y = volatile_series(0.01, 5)[0]
    loud, soft = (jaxhear.fit(Scaled(0.3, unit), unit * y).model for unit in (1.0, 1e-4))
    assert 0.01 / 3 < loud.drift < 0.03
    np.testing.assert_allclose(soft.drift, loud.drift, 0.03)
    assert jaxhear.free_energy(loud, y) < jaxhear.free_energy(jaxhear.TVAR(3), y) - 300
    assert np.isfinite(jaxhear.free_energy(Scaled(0.01), 1e-4 * y))  # with priors for unit scale


class Walk(Model):
    drift: jax.Array = jaxhear.parameter(jaxhear.POSITIVE)

    def prior(self, g):
        return {"x": g.normal(0.0, variance=1.0)}

    def transition(self, g, past, y):
        x = g.normal(past["x"], variance=self.drift)
        g.observe(y, x, variance=1.0)
        return {"x": x}


def test_laplace_and_batch_give_the_curvature_of_the_dense_likelihood():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(size=100)) + rng.normal(size=100)
    found = jaxhear.laplace(Walk(0.3), y)
    drifts = float(found.model.drift) * np.exp([-0.1, 0, 0.1])
    steps = np.minimum.outer(*[np.arange(1, 101)] * 2)
    dense = [-multivariate_normal.logpdf(y, cov=1 + d * steps + np.eye(100)) for d in drifts]
    batched = jaxhear.batch(jaxhear.free_energy, in_axes=(0, None))(jax.vmap(Walk)(drifts), y)
    np.testing.assert_allclose(batched, dense, rtol=1e-5)
    assert np.argmin(dense) == 1
    np.testing.assert_allclose(found.sd.drift / drifts[1], 0.1 / np.diff(dense, 2) ** 0.5, 0.03)
