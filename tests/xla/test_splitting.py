"""`few_kernels` against the program itself, and its transforms and products against NumPy's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from jaxhear._xla import plain, splitting
from jaxhear._xla.fusing import few_kernels, fused_scan
from jaxhear._xla.jaxprs import as_kernel
from jaxhear._xla.library import without_library
from jaxhear.core.loops import plain_loop

RNG = np.random.default_rng(0)
WEIGHTS, XS = RNG.normal(size=6).astype("f"), RNG.normal(size=(4, 6)).astype("f")
TABLE = RNG.normal(size=(3, 2)).astype("f")


@pytest.fixture(autouse=True)
def short_kernels(monkeypatch):
    monkeypatch.setattr(splitting, "KERNEL_LENGTH", 12)


def loss(wrap, weights, xs):
    """With a table, a counter, a complex and an empty state, and an output that nothing uses."""

    def step(carry, x):
        state, spectrum, count, nothing = carry
        spectrum = spectrum / 2 + jnp.fft.rfft(jnp.append(nothing, state * jnp.exp(weights) + x))
        mixed = jnp.einsum("ik,kj->ij", state.reshape(2, 3), TABLE).sum()
        state = jnp.sin(jnp.fft.irfft(spectrum) + mixed) / 2
        carry = state, spectrum, count + (x[0] > 0).astype(int), nothing
        return carry, (state**2, mixed, jnp.cos(state))

    start = jnp.ones(6), jnp.zeros(4, complex), jnp.zeros((), int), jnp.zeros(0)
    (state, _, count, _), (squares, mixed, _) = wrap(lambda: jax.lax.scan(step, start, xs))
    return state.sum() * count.astype(float) + (squares.sum(1) * mixed).sum()


TRANSFORMATIONS = {
    "gradient": lambda f: jax.value_and_grad(f, (0, 1)),
    "no steps": lambda f: lambda weights, xs: jax.value_and_grad(f)(weights, xs[:0]),
    "one step, constant operands": lambda f: lambda *_: f(WEIGHTS, XS[:1]),
    "forward over reverse": lambda f: lambda w, xs: jax.jvp(jax.grad(f), (w, xs), (w, xs)),
    "batch": lambda f: lambda w, xs: jax.vmap(f, (None, 0))(w, jnp.stack([xs, -xs])),
}


@pytest.mark.parametrize("transform", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)
def test_it_equals_the_program(transform):
    ours, expected = (
        jax.tree.leaves(jax.jit(transform(partial(loss, wrap)))(WEIGHTS, XS))
        for wrap in (few_kernels, plain.few_kernels)
    )
    for a, b in zip(ours, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4 * np.abs(b).max(initial=0))


def test_what_no_kernel_can_hold_stands_between_them(optimised):
    def step(carry, x):
        state, key = carry
        key, own = jax.random.split(key)
        state = jnp.sort(state * x + jax.random.normal(own, (6,))).at[np.array([2, 0])].add(1)
        state += (state[:, None] * jnp.tile(x, 1000)[None]).mean(1)
        state = jax.lax.cond(
            x[0] > 0, partial(jnp.linalg.solve, jnp.diag(x**2 + 1)), jnp.cos, state
        )
        return (fused_scan(lambda a, b: (jnp.sin(a + b), None), state, x)[0], key), state

    def run(wrap, xs):
        return wrap(lambda: jax.lax.scan(step, (WEIGHTS, jax.random.key(0)), xs))[1]

    compiled = jax.jit(partial(run, few_kernels)).lower(XS).compile()
    np.testing.assert_allclose(
        compiled(XS), jax.jit(partial(run, plain.few_kernels))(XS), atol=1e-4
    )


def test_a_cpu_gets_kernels_and_copies_no_output_within_the_loop(optimised):
    traced = jax.jit(partial(loss, few_kernels)).trace(WEIGHTS, np.zeros((999, 6), "f"))
    lines = traced.lower().compile().as_text().split("ENTRY")[0].splitlines()
    assert any("xla_cpu_small_call" in line for line in lines)
    assert sum(" fft(" in line for line in lines) == splitting._JOINS_LOOPS
    assert not any(" copy(" in line and "[999,7]" in line for line in lines)
    assert "xla_cpu_small_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "function",
    [lambda a, b: [jnp.exp(jnp.sin(a)) * b], lambda a, b: [jnp.where(False, a, b)]],
    ids=["one large result", "an operand that simplifies away"],
)
def test_a_kernel_compiles_with(function, optimised):
    a, b = RNG.normal(size=(2, 600, 4000)).astype("f")
    (found,) = jax.jit(partial(as_kernel, function))(a, b)
    np.testing.assert_allclose(found, function(a, b)[0], atol=1e-5)


def test_only_a_program_without_a_long_loop_has_its_sums_written_out():
    def has_sums(length):
        def step(state, x):
            for _ in range(8):
                state = jnp.sin(state + x) / state.sum()
            return state, None

        def program(xs):
            return few_kernels(lambda: plain_loop(step, xs[0], xs))

        return "stablehlo.reduce(" in jax.jit(program).lower(XS[:length]).as_text()

    assert (has_sums(1), has_sums(4)) == (False, True)


def test_each_kernel_takes_its_own_view(monkeypatch):
    def program(x):
        view, total = x[:5], x[5]
        for _ in range(12):
            total = jnp.sin(total + view @ view)
        return total

    def recording(function, *operands):
        shapes.append({x.shape for x in operands})
        return as_kernel(function, *operands)

    shapes = []
    monkeypatch.setattr(splitting, "as_kernel", recording)
    found = jax.jit(lambda x: few_kernels(partial(program, x)))(WEIGHTS)
    np.testing.assert_allclose(found, program(WEIGHTS), atol=1e-5)
    assert len(shapes) > 1
    assert set.union(*shapes) == {(), WEIGHTS.shape}


def in_plain_arithmetic(function, *operands):
    (equation,) = jax.make_jaxpr(function)(*operands).eqns
    equation = equation.params["jaxpr"].eqns[0] if "jaxpr" in equation.params else equation
    return jax.jit(jaxpr_as_fun(without_library(equation, reductions=True)))(*operands)[0]


@pytest.mark.parametrize("size", [7, 45, 192])
def test_the_transforms_are_numpys(size, float64):
    real, imaginary = RNG.normal(size=(2, 2, size))
    signal = real + 1j * imaginary
    cases = {"RFFT": real, "FFT": signal, "IFFT": signal, "IRFFT": signal[:, : size // 2 + 1]}
    for name, x in cases.items():
        fft = partial(jax.lax.fft, fft_type=name, fft_lengths=(size,))
        expected = getattr(np.fft, name.lower())(x, size)
        np.testing.assert_allclose(in_plain_arithmetic(fft, x), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("axes", "sum_of"),
    [
        ((((2,), (1,)), ((0,), (0,))), "bik,bkj->bij"),
        ((((1,), (2,)), ((), ())), "aib,cdi->abcd"),
        ((((0, 2), (0, 1)), ((), ())), "aik,akj->ij"),
        ((((1,), (0,)), ((), ())), "ip,pj->ij"),
        ((((1,), (1,)), ((), ())), "ck,jk->cj"),
        ((((1,), (0,)), ((), ())), "ck,kj->cj"),
        ((((2,), (0,)), ((), ())), "aik,kc->aic"),
        ((((1,), (0,)), ((), ())), "aki,kc->aic"),
    ],
)
def test_the_products_are_numpys(axes, sum_of, float64):
    sizes = {"a": 3, "b": 3, "c": 1, "d": 2, "i": 7, "j": 9, "k": 16, "p": 19}
    left, right = (RNG.normal(size=[sizes[c] for c in x]) for x in sum_of.split("->")[0].split(","))
    product = in_plain_arithmetic(partial(jax.lax.dot_general, dimension_numbers=axes), left, right)
    np.testing.assert_allclose(product, np.einsum(sum_of, left, right), atol=1e-12)


@pytest.mark.parametrize("axes", [(0,), (2,), (0, 1, 2)])
def test_the_reductions_are_numpys(axes, float64):
    numbers = RNG.normal(size=(7, 1, 22))
    numbers[6, 0, 21] = np.nan
    cases = {
        "sum": (np.sum, numbers),
        "max": (np.max, numbers),
        "min": (np.min, numbers),
        "and": (np.all, ~(numbers > 1.5)),
        "or": (np.any, numbers > 1.5),
    }
    for name, (expected, x) in cases.items():
        found = in_plain_arithmetic(partial(getattr(jax.lax, f"reduce_{name}"), axes=axes), x)
        np.testing.assert_allclose(found, expected(x, axes), atol=1e-12)
