"""A function in JAX. Its callbacks may be dropped or repeated, which changes only the noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sensdask import scalars
from sensdask.errors import SettingsError
from sensdask.function.estimates import NO_SECOND_DERIVATIVE, Differentiable, check_shape


def value_in_jax(f: Differentiable, x: Any, seed: Any, has_jacobian: bool) -> Any:
    """Without a cheap Jacobian only reverse mode works, by a weighted gradient."""
    x = jnp.asarray(x)
    check_shape(f.theta, x.shape)
    x = x.reshape(-1) if jnp.issubdtype(x.dtype, jnp.floating) else x.reshape(-1).astype(float)
    cells = len(f.outputs), len(f.times)
    value = _on_host(f, cells)

    if has_jacobian:
        jacobian = _not_differentiable(_on_host(f.jacobian, (*cells, len(x))))
        forward = jax.custom_jvp(value)

        @forward.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            return forward(*primals), jnp.sum(jacobian(*primals) * tangents[0], axis=-1)

        return forward(x, _words(seed))

    gradient = _not_differentiable(_on_host(f.gradient, x.shape))
    reverse = jax.custom_vjp(value)
    reverse.defvjp(
        lambda x, words: (_not_differentiable(value)(x, words), (x, words)),
        lambda saved, weights: (gradient(saved[0], weights, saved[1]), None),
    )
    return reverse(x, _words(seed))


def _words(seed: Any) -> Any:
    """Two of 32 bits, the high one first, since JAX may have no wider integers."""
    if not isinstance(seed, jax.Array):
        return np.array(divmod(scalars.whole("seed", seed, 0), 2**32), np.uint32)
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) or seed.shape == (2,):
        if not jnp.issubdtype(seed.dtype, jnp.floating) and jax.random.key_data(seed).ndim == 1:
            return jax.random.bits(seed, (2,), jnp.uint32) >> np.array([1, 0], np.uint32)
    elif seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
        high = (seed >> 32) & (2**31 - 1) if seed.dtype.itemsize > 4 else jnp.zeros_like(seed)
        return jnp.stack([high, seed]).astype(jnp.uint32)
    raise SettingsError(
        f"seed must be one whole number or one key, not {seed.dtype} of shape {seed.shape}. For "
        "several, use jax.vmap."
    )


def _on_host(method: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Any]:
    """It takes `x`, any weights and the seed's words."""

    def compute(*arguments: Any) -> Any:
        *arrays, (high, low) = map(np.asarray, arguments)
        return method(*arrays, int(high) << 32 | int(low)).value.astype(arrays[0].dtype)

    def call(*arguments: Any) -> Any:
        if not any(isinstance(each, jax.core.Tracer) for each in arguments):
            return jnp.asarray(compute(*arguments))  # so that an error keeps its class
        result = jax.ShapeDtypeStruct(shape, arguments[0].dtype)
        return jax.pure_callback(compute, result, *arguments, vmap_method="sequential")

    return call


def _not_differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    refusing = jax.custom_jvp(function)

    @refusing.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise SettingsError(NO_SECOND_DERIVATIVE)

    return refusing
