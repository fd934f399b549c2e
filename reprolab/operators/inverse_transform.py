"""The map from a PDE's inputs m back to the random variables w, as a torch module.

Each input is m = transform(w), entry by entry, and a network with `input: w` needs the inverse.
This is the torch form of `spec/expressions/transform.py`, and takes the same steps. It gives NaN
or infinity where no w gives the value.

The module can be differentiated and exported. ONNX has no inverse error function, and its runtime
has few other functions in float64, so all are written with log, sqrt and sin. Numbers are buffers,
because the ONNX exporter may round Python's floats to float32.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from reprolab.fields.transforms import Transforms
from reprolab.spec.expressions.transform import INVERSE_ARITHMETIC, inverse_steps

# Algorithm AS 241 (Wichura, Applied Statistics 37, 1988) gives the normal quantile to 16 digits by
# three rational functions: for the centre, the near tail and the far tail. These are each one's
# numerator and denominator, with the highest power first.
# fmt: off
_AS241_COEFFICIENTS = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on
_AS241_ORIGINS = (0.180625, 1.6, 5.0)  # the origin of each rational function's variable


class InverseTransforms(nn.Module):
    """Map rows of m, of shape (samples, input values), to rows of w."""

    def __init__(self, transforms: Transforms) -> None:
        super().__init__()
        self._sizes = [field.size for field in transforms.inputs]
        self.inverses = nn.ModuleList()
        for field in transforms.inputs:
            steps = inverse_steps(transforms.specs[field.name].transform, field.points)
            self.inverses.append(nn.Sequential(*(_Step(*step) for step in steps)))

    def forward(self, m: Tensor) -> Tensor:
        pairs = zip(self.inverses, m.split(self._sizes, dim=1), strict=True)
        return torch.cat([inverse(values) for inverse, values in pairs], dim=1)


class _Step(nn.Module):
    """One step of `inverse_steps`."""

    constant: Tensor

    def __init__(self, name: str, constant: Any) -> None:
        super().__init__()
        self._name = name
        if constant is None:
            constant = _CONSTANT_OF_FUNCTION.get(name, 0.0)
        constant = torch.tensor(constant, dtype=torch.float64)
        self.register_buffer("constant", constant, persistent=False)

    def forward(self, value: Tensor) -> Tensor:
        return _STEPS[self._name](value, self.constant)


def _sign(x: Tensor) -> Tensor:
    """Return 1 at 0, unlike `torch.sign`, so that an odd function keeps its derivative there."""
    return 1 - 2 * (x < 0).to(x.dtype)


def _nan_unless(condition: Tensor, value: Tensor) -> Tensor:
    return torch.where(condition, value, math.nan)


def _log1p(x: Tensor) -> Tensor:
    """Return log(1 + x). The second term restores what rounding 1 + x loses of a small x."""
    rounded = 1 + x
    return rounded.log() + (x - (rounded - 1)) / rounded


def _asinh(x: Tensor, _: Tensor) -> Tensor:
    size = _sign(x) * x
    return _sign(x) * _log1p(size + size * size / (1 + (1 + size * size).sqrt()))


def _tan(x: Tensor, half_pi: Tensor) -> Tensor:
    complement = half_pi - _sign(x) * x
    return _nan_unless(complement > 0, x.sin() / complement.sin())


def _erfinv(x: Tensor, constants: Tensor) -> Tensor:
    """Return the inverse error function, which is the normal quantile of (1 + x)/2 over sqrt(2)."""
    coefficients = constants[:-4].reshape(3, 2, -1)
    centre_origin, near_origin, far_origin, root_two = constants[-4:].unbind()

    def rational(index: int, r: Tensor) -> Tensor:
        numerator, denominator = (_polynomial(each, r) for each in coefficients[index].unbind())
        return numerator / denominator

    q = x / 2
    r = (-((1 - x.abs()) / 2).log()).sqrt()
    tail = torch.where(r <= far_origin, rational(1, r - near_origin), rational(2, r - far_origin))
    centre = q * rational(0, centre_origin - q * q)
    return torch.where(q * q <= centre_origin, centre, _sign(x) * tail) / root_two


def _polynomial(coefficients: Tensor, x: Tensor) -> Tensor:
    value, *others = coefficients.unbind()
    for coefficient in others:
        value = value * x + coefficient
    return value


# A function's step has the name of the function that it undoes.
_STEPS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **INVERSE_ARITHMETIC,
    "signed power": lambda x, exponent: _sign(x) * x.abs() ** exponent,
    "neg": lambda x, _: -x,
    "exp": lambda x, _: x.log(),
    "log": lambda x, _: x.exp(),
    "sqrt": lambda x, _: _nan_unless(x >= 0, x * x),
    "tanh": lambda x, _: (_log1p(x) - _log1p(-x)) / 2,
    "sinh": _asinh,
    "atan": _tan,
    "erf": _erfinv,
}
_CONSTANT_OF_FUNCTION = {
    "atan": math.pi / 2,
    "erf": [*(c for row in _AS241_COEFFICIENTS for c in row), *_AS241_ORIGINS, math.sqrt(2)],
}
