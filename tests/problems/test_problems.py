import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn import datasets

import optax_adasgd as oa
from optax_adasgd import problems
from tests.helpers import QUADRATIC, regression_data

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

X, Y = regression_data()
BUILT_IN = {
    "quadratic": lambda: QUADRATIC,
    "ill_conditioned": lambda: problems.ill_conditioned(6),
    "lower_bound": lambda: problems.lower_bound(2.0, 100),
    "ripple": lambda: problems.ripple([1.0, 2.0]),
    "gentle_ripple": lambda: problems.ripple([1.0, 2.0], amplitude=1.0),
    "geman_mcclure": lambda: problems.geman_mcclure([1.0, 2.0]),
    "least_squares": lambda: problems.least_squares(X, Y),
    "ridge": lambda: problems.least_squares(np.hstack([X, X]), Y, l2=0.3),
    "dependent_features": lambda: problems.least_squares(np.hstack([X, X]), Y),
    "logistic": lambda: problems.logistic(X, Y > 0, l2=0.1),
    "unpenalized": lambda: problems.logistic(X, Y > 0, l2=0),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_declared_constants_agree_with_hessians(name):
    problem, generator = BUILT_IN[name](), np.random.default_rng(0)
    points = (
        generator.normal(size=(300, problem.init.size))
        * np.geomspace(1e-4, 10, 300)[:, None]
    )
    with jax.enable_x64(True):
        curvature = np.linalg.eigvalsh(
            jax.jit(jax.vmap(jax.hessian(problem.loss)))(points)
        )
        losses = np.asarray(jax.jit(jax.vmap(problem.loss))(points + problem.minimizer))
        value, gradient = jax.jit(jax.value_and_grad(problem.loss))(problem.minimizer)
    # The smoothness is a bound, and a tight one: each problem attains it near zero.
    assert 1 - 1e-6 < np.abs(curvature).max() / problem.smoothness <= 1 + 1e-12
    assert (curvature.min() > -1e-12) == problem.convex
    assert float(value) == pytest.approx(problem.minimum, abs=1e-14)
    assert np.linalg.norm(gradient) < 1e-13
    assert losses.min() >= problem.minimum - 1e-14
    assert problem.source == "proved"


def test_ripple_has_unbounded_gradients():
    assert jax.grad(problems.ripple([0.0]).loss)(jnp.array([1e6]))[0] > 9e5


def test_lower_bound_instance_meets_the_appendix():
    limit = oa.bounds.lower_bound(sigma=2.0, gamma=1.0, steps=100).max_smoothness
    assert 0 < problems.lower_bound(2.0, 100).smoothness < limit


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 5e-7), (np.float64, 1e-15)])
def test_log_loss_is_exact_to_rounding(dtype, rtol):
    margins = np.linspace(-60, 60, 2001, dtype=dtype)
    problem = problems.logistic([[1.0]], [1], l2=0)
    with jax.enable_x64(dtype == np.float64):
        got = jax.vmap(problem.loss)(margins[:, None])
    np.testing.assert_allclose(got, np.logaddexp(0, -margins.astype(float)), rtol=rtol)


def test_logistic_finds_the_minimizer_on_unscaled_features():
    x, y = datasets.load_breast_cancer(return_X_y=True)
    w = problems.logistic(x, 2 * y - 1, l2=0.01).minimizer
    gradient = x.T @ (special.expit(x @ w) - y) / len(y) + 0.01 * w
    # By strong convexity, the distance to the true minimizer is at most this.
    assert np.linalg.norm(gradient) / 0.01 < 1e-9


def test_separable_data_without_a_penalty_have_no_minimizer():
    problem = problems.logistic(X, X[:, 0] > 0, l2=0)
    assert (problem.minimum, problem.minimizer) == (0, None)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asarray,
        jnp.asarray,
        pd.DataFrame,
        lambda a: pd.DataFrame(a).convert_dtypes(),
    ],
)
def test_any_kind_of_array_will_do(convert):
    x, y = np.array([[1, 0], [0, 2], [1, 2]]), np.array([1, 4, 5])
    np.testing.assert_allclose(
        problems.least_squares(convert(x), convert(y)).minimizer, [1, 2]
    )
    own = oa.Problem.from_data(
        lambda w, b: jnp.mean(b["x"] @ w), [1, 1], {"x": convert(x)}
    )
    assert jax.grad(own.loss)(own.init).tolist() == pytest.approx([2 / 3, 4 / 3])


def test_a_problem_keeps_its_own_copy():
    x = X.copy()
    problem = oa.Problem.from_data(lambda w, batch: w * jnp.mean(batch), 1.0, x)
    x[:] = 0
    assert problem.loss(1.0) == pytest.approx(X.mean(), rel=1e-4)


def test_a_decorator_may_supply_arguments_and_the_start_may_be_edited():
    def scaled(w, factor):
        return factor * w.sum()

    problem = oa.Problem(functools.wraps(scaled)(lambda w: scaled(w, 2)), [1.0])
    problem.init[0] = 3
    assert problem.loss(problem.init) == 6


def mean(w, batch):
    return w * jnp.mean(batch[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: oa.Problem(lambda w: w, [1.0, 2.0]),
            "loss must return one real scalar",
        ),
        (lambda: oa.Problem(lambda w: (w, w), 1.0), "loss must return one real scalar"),
        (lambda: oa.Problem(jnp.log, -1.0), "loss must be finite at init"),
        (lambda: oa.Problem(None, 1.0), "loss must be a function"),
        (lambda: oa.Problem(jnp.sum, {"a": [np.nan]}), r"init\['a'\] holds nan"),
        (lambda: oa.Problem(jnp.sum, []), "init must hold at least one"),
        (lambda: oa.Problem(jnp.sum, [1j]), "init must hold real numbers"),
        (lambda: oa.Problem(jnp.sum, [1.0], smoothness=-1), "smoothness"),
        (lambda: oa.Problem(jnp.sum, [1.0], minimum=2), "minimum must not exceed"),
        (
            lambda: oa.Problem(jnp.sum, [1.0], minimizer=[0, 0]),
            "minimizer must be shaped",
        ),
        (lambda: oa.Problem(jnp.sum, [1.0], source="guess"), "source"),
        (lambda: oa.Problem.from_data(mean, 1.0, (X, Y[1:])), r"data\[1\] has 39"),
        (
            lambda: oa.Problem.from_data(mean, 1.0, (X * np.nan,)),
            r"data\[0\] holds nan",
        ),
        (lambda: oa.Problem.from_data(mean, 1.0, ([2**40],)), "do not fit int32"),
        (lambda: problems.least_squares(X, Y[1:]), "40 and 39"),
        (lambda: problems.least_squares(Y, Y), "features must be 2-dimensional"),
        (
            lambda: problems.least_squares(pd.DataFrame([["a"]]), [1]),
            "features must be",
        ),
        (lambda: problems.least_squares([[1, np.nan]], [1]), r"nan at index \[0, 1\]"),
        (lambda: problems.logistic(X, Y, l2=1), "labels must take two values"),
        (lambda: problems.logistic(X, Y > 0, l2=-1), "l2"),
        (lambda: problems.least_squares(X, Y, l2=-1), "l2"),
        (lambda: problems.quadratic([-1], [1]), "eigenvalues must be >= 0"),
        (lambda: problems.quadratic([1, 2], [1]), "init must have the shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_problem_is_frozen_and_a_dataclass_may_extend_it():
    @dataclasses.dataclass(frozen=True)
    class Tagged(oa.Problem):
        tag: str = ""

    problem = Tagged(lambda w: w @ w, [1, 2], tag="mine", smoothness=2)
    assert (problem.init.dtype.kind, problem.tag) == ("f", "mine")
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.smoothness = 3
