"""The log of a long product, with one logarithm in all. One at each point is a sixth of a sweep."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Product(NamedTuple):
    """mantissa × 2^exponent. The exponent is a float, so that it can share a carry's array."""

    mantissa: Array
    exponent: Array

    def times(self, factor: Array) -> "Product":
        """For a factor that is positive."""
        value, number = self.mantissa * factor, jnp.finfo(factor.dtype)
        bias = number.maxexp - 1
        biased = lax.bitcast_convert_type(value, jnp.dtype(f"int{number.bits}")) >> number.nmant
        scale = lax.bitcast_convert_type((2 * bias - biased) << number.nmant, value.dtype)
        # Through 32 bits, since vector units before AVX-512 cannot convert 64.
        return Product(value * scale, self.exponent + (biased.astype(jnp.int32) - bias))

    def log(self) -> Array:
        return jnp.log(self.mantissa) + math.log(2) * self.exponent


def empty_product(like: Array) -> Product:
    return Product(jnp.ones_like(like), jnp.zeros_like(like))
