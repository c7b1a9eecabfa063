"""A function in PyTorch."""

from collections.abc import Callable
from typing import Any

import torch

from sensdask.errors import SettingsError
from sensdask.function.estimates import NO_SECOND_DERIVATIVE, Differentiable, check_shape


def value_in_torch(f: Differentiable, x: Any, seed: Any) -> Any:
    is_list_of_tensors = isinstance(x, list | tuple) and any(map(torch.is_tensor, x))
    x = torch.stack([*map(torch.as_tensor, x)]) if is_list_of_tensors else torch.as_tensor(x)
    check_shape(f.theta, tuple(x.shape))
    x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
    return _Value.apply(f, seed, x.reshape(-1))


def _on_host(method: Callable[..., Any], seed: Any, x: Any, *weights: Any) -> Any:
    arrays = (each.detach().cpu().double().numpy() for each in (x, *weights))
    found = method(*arrays, seed.tolist() if torch.is_tensor(seed) else seed).value
    return torch.as_tensor(found, dtype=x.dtype, device=x.device)


def _one_by_one(function: Any, size: int, axes: Any, *arguments: Any) -> tuple[Any, int]:
    def own(n: int) -> list[Any]:
        return [a if d is None else a.select(d, n) for a, d in zip(arguments, axes, strict=True)]

    return torch.stack([function.apply(*own(n)) for n in range(size)]), 0


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(f: Differentiable, seed: Any, x: Any) -> Any:
        return _on_host(f, seed, x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.f, seed, x = inputs
        ctx.seed = seed.clone() if torch.is_tensor(seed) else seed  # a counter may go on in place
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, weights: Any) -> Any:
        return None, None, _Derivative.apply(ctx.f.gradient, ctx.seed, *ctx.saved_tensors, weights)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _Derivative.apply(ctx.f.jacobian, ctx.seed, *ctx.saved_tensors) @ tangents[-1]

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        return _one_by_one(_Value, info.batch_size, axes, *arguments)


class _Derivative(torch.autograd.Function):
    @staticmethod
    def forward(method: Callable[..., Any], seed: Any, *tensors: Any) -> Any:
        return _on_host(method, seed, *tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, since nothing is differentiated again."""

    @staticmethod
    def backward(ctx: Any, *weights: Any) -> Any:
        raise SettingsError(NO_SECOND_DERIVATIVE)

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        return _one_by_one(_Derivative, info.batch_size, axes, *arguments)
