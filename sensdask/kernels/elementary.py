"""log, exp, pow and sin on vectors. The C library's would be called lane by lane."""

import math
from math import inf, nan

from sensdask.kernels.numba_support.compiling import inline, routine
from sensdask.kernels.numba_support.simd import (
    Vec,
    as_bits,
    as_floats,
    floor,
    fma,
    maximum,
    minimum,
    polynomial,
    where,
)

# log 2 in two parts; the first has few enough bits to be multiplied by an exponent exactly.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
_LOG2 = math.log(2)
_MANTISSA = 2**52 - 1
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_TWO_TO_52_BITS = 0x4330000000000000
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits

# Near-minimax, by Chebyshev interpolation: 2 atanh(s)/s in z = s*s, for |s| < 0.1716,
_ATANH = (
    0.16621817152858928, 0.18140193802865992, 0.22222862280108716, 0.2857142413832416,
    0.40000000011206505, 0.6666666666666208, 2.0,
)  # fmt: skip
# and (exp(r) - 1)/r for |r| < log(2)/2. The highest power comes first.
_EXP = (
    2.5100375832561234e-08, 2.7620075879983367e-07, 2.7557268480310024e-06, 2.4801521322368692e-05,
    0.00019841269863040545, 0.0013888888917196719, 0.008333333333330065, 0.041666666666624164,
    0.16666666666666669, 0.5000000000000001, 1.0,
)  # fmt: skip
# π in three parts, like log 2; and the series of (sin(r) - r)/r³ in r², enough for |r| < π/2.
_PI_HIGH, _PI_MIDDLE, _PI_LOW = 3.1415926534682512, 1.21542009963449e-10, 1.6667485837041758e-19
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, 0, -1))
LARGEST_ANGLE = 2.0**21


@inline
def log_of_normal(x: Vec) -> Vec:
    """log x, for positive x that is neither subnormal nor infinite."""
    bits = as_bits(x) + (_ONE_BITS - _SQRT_HALF_BITS)
    exponent = as_floats((bits >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    mantissa = as_floats((bits & _MANTISSA) + _SQRT_HALF_BITS)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    return fma(s, polynomial(z, _ATANH), exponent * _LOG2)


@inline
def exp_of_moderate(x: Vec) -> Vec:
    """exp x, for |x| < 708."""
    rounded = fma(x, 1 / _LOG2, _ROUNDER)
    doublings = rounded - _ROUNDER
    r = fma(doublings, -_LOG2_LOW, fma(doublings, -_LOG2_HIGH, x))
    power = fma(r, polynomial(r, _EXP), 1.0)
    return as_floats(as_bits(power) + (as_bits(rounded) << 52))


@inline
def sine_of_moderate(x: Vec, half_turns: float) -> Vec:
    """sin(x + π half_turns), for |x| < LARGEST_ANGLE and `half_turns` of 0 or 1/2."""
    rounded = fma(x, 1 / math.pi, half_turns) + _ROUNDER
    n = rounded - _ROUNDER - half_turns
    r = fma(n, -_PI_LOW, fma(n, -_PI_MIDDLE, fma(n, -_PI_HIGH, x)))
    square = r * r
    value = fma(r * square, polynomial(square, _SINE), r)
    # The series' rounding would make a trigger that grazes the peak flicker.
    gap = 0.5 * math.pi - abs(r)
    value = where(gap < 1e-4, fma(gap * gap, -0.5, 1.0), abs(value))
    return as_floats(as_bits(value) ^ ((as_bits(rounded) ^ (as_bits(r) >> 63)) << 63))


@routine
def log(x: Vec) -> Vec:
    tiny = x < 2.0**-1000
    value = log_of_normal(where(tiny, x * 2.0**100, x)) - where(tiny, 100 * _LOG2, 0.0)
    return where(x > 0.0, where(x < inf, value, inf), where(x == 0.0, -inf, nan))


@routine
def exp(x: Vec) -> Vec:
    # Near the ends of the range, a last multiplication overflows or underflows as it should.
    shift = where(x > 700.0, 64.0, where(x < -700.0, -64.0, 0.0))
    factor = where(x > 700.0, math.exp(64.0), where(x < -700.0, math.exp(-64.0), 1.0))
    return where(x == x, exp_of_moderate(minimum(maximum(x, -760.0), 760.0) - shift) * factor, x)


@routine
def power(x: Vec, y: Vec) -> Vec:
    """x^y, to within 3 + 5|y log x| units in the last place."""
    size = where((abs(x) == 1.0) & (abs(y) == inf), 1.0, exp(y * log(abs(x))))
    whole = floor(y) == y
    odd = whole & (floor(0.5 * y) != 0.5 * y)
    negative = (x < 0.0) | (1.0 / x < 0.0)
    value = where(negative & odd, -size, size)
    value = where((x < 0.0) & (x > -inf) & ~whole, nan, value)
    return where((y == 0.0) | (x == 1.0), 1.0, value)
