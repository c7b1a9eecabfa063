import numpy as np
import pytest

import sensdask as sd
from tests.function.closed_forms import MODEL, X, assert_mean_is, chances, jacobian
from tests.function.manual import assert_has_least_noise, names_after

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore::sensdask.SensdaskWarning")
TIMES = [1, 3]
precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture(params=[1, 5], ids=["by the Jacobian", "by a weighted sum"])
def f(request):
    outputs = [f"X + {n}" for n in range(request.param)]
    return sd.differentiable(MODEL, outputs=outputs, times=TIMES, samples=4000)


@precisions
def test_it_gives_the_numbers_of_the_plain_calls(f, dtype):
    x, seed = torch.tensor(X, dtype=dtype, requires_grad=True), torch.tensor(3)
    weights = torch.arange(2.0 * len(f.outputs), dtype=dtype).reshape(-1, 2)
    value = f.torch(x, seed)
    seed += 1
    (weights * value).sum().backward()
    assert value.dtype == x.grad.dtype == dtype
    assert value.detach().numpy() == pytest.approx(f(X, 3).value, rel=1e-6)
    assert x.grad.numpy() == pytest.approx(f.gradient(X, weights.numpy(), 3).value, rel=1e-6)


@precisions
def test_through_a_network_that_makes_the_rates(f, dtype):
    def gradient(expected):
        rates = torch.tensor(X, dtype=dtype) * torch.exp(torch.tanh(layer(dose)))
        return torch.autograd.grad(expected(rates).square().sum(), layer.weight)[0].numpy()

    torch.manual_seed(0)
    layer, dose = torch.nn.Linear(2, 2, dtype=dtype), torch.tensor([1.0, 0.5], dtype=dtype)
    exact = gradient(lambda x: x[0] / x[1] * -torch.expm1(-x[1] * torch.tensor(TIMES)))
    runs = np.array([gradient(lambda x, n=n: f.torch(x, n)[0]) for n in range(30)])
    assert_mean_is(runs, exact, power=0.03 * np.abs(exact))


def test_jacobians_and_vmap():
    f, x = sd.differentiable(MODEL, outputs=["X", "X^2"], times=TIMES), torch.tensor(X)
    for found in (
        torch.func.jacrev(f.torch)(x),
        torch.func.jacfwd(f.torch)(x),
        torch.autograd.functional.jacobian(f.torch, x),
    ):
        assert found.numpy() == pytest.approx(f.jacobian(X).value)
    slopes = torch.func.grad(lambda x, seed: f.torch(x, seed).sum())
    found = torch.vmap(slopes)(torch.stack([x, x]), torch.tensor([4, 5]))
    assert found.numpy() == pytest.approx(np.array([f.gradient(X, 1, n).value for n in (4, 5)]))


def test_the_gradient_of_a_squared_loss_is_unbiased_at_four_samples():
    f = sd.differentiable(MODEL, outputs="X < 8", times=1, samples=4, method="gt")
    x = torch.tensor(X, requires_grad=True)
    runs = [torch.autograd.grad((f.torch(x, n) - 0.47).square().sum(), x)[0] for n in range(1500)]
    exact = jacobian(lambda x: (chances(x, range(8), [1]).sum() - 0.47) ** 2, X)
    assert_mean_is(torch.stack(runs).numpy(), exact, power=[0.01, 0.1])


def test_a_second_derivative_is_refused(f):
    def loss(x):
        return f.torch(x).square().sum()

    for second in (torch.func.hessian(loss), lambda x: torch.autograd.functional.hessian(loss, x)):
        with pytest.raises(sd.SettingsError, match="second derivative"):
            second(torch.tensor(X))


def test_a_point_that_fails_and_a_list_of_tensors(f):
    k = torch.tensor(10.0, requires_grad=True)
    with pytest.raises(sd.SimulationError, match="negative"):
        f.torch([-k, 0.5])
    f.torch([k, 0.5]).sum().backward()
    assert k.grad.item() == pytest.approx(f.gradient(X, 1).value[0], rel=1e-6)


def test_the_manuals_example_finds_the_least_noise():
    assert_has_least_noise(names_after("torch")["logarithms"].detach().exp().numpy())
