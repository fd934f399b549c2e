"""Equivalent forms of the two kinds of layer that exported files cannot hold.

Neither `.pt2` nor ONNX files store sparse tensors, and ONNX has no complex numbers, in which a
Fourier neural operator (FNO) computes.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array

_MATRIX_PRODUCTS = (torch.sparse.mm, torch.mm, torch.matmul)


def make_exportable(core: nn.Module) -> None:
    """Replace the sparse matrices and the Fourier layers in this module, in place."""
    # A module can hold one of neuraloperator's layers only if that package has been imported.
    spectral = sys.modules.get("neuralop.layers.spectral_convolution")
    for module in list(core.modules()):
        for name, value in (vars(module) | dict(module.named_buffers(recurse=False))).items():
            if isinstance(value, Tensor) and value.layout != torch.strided and value.ndim == 2:
                delattr(module, name)
                setattr(module, name, _PaddedSparseMatrix(value))
        for name, child in module.named_children():
            if spectral and type(child) is spectral.SpectralConv and _is_plain(child):
                setattr(module, name, _RealSpectralConvolution(child))


class _PaddedSparseMatrix(nn.Module):
    """A sparse matrix whose rows are padded to one length (the ELLPACK format).

    It can multiply a dense matrix from the left, with `@` or with one of `_MATRIX_PRODUCTS`.
    """

    columns: Tensor
    values: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        coo = matrix.to_sparse_coo().coalesce()
        rows, columns = coo.indices()
        places = torch.arange(len(rows)) - torch.searchsorted(rows, rows)  # within each row
        shape = len(coo), int(rows.bincount(minlength=1).max())
        self.register_buffer("columns", columns.new_zeros(shape).index_put((rows, places), columns))
        values = coo.values()
        self.register_buffer("values", values.new_zeros(shape).index_put((rows, places), values))

    def __matmul__(self, dense: Tensor) -> Tensor:
        return (self.values[:, :, None] * dense[self.columns]).sum(dim=1)

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_product = function in (*_MATRIX_PRODUCTS, torch._C._sparse._sparse_mm)  # type: ignore[attr-defined]
        return args[0] @ args[1] if is_product and isinstance(args[0], cls) else NotImplemented


def _is_plain(layer: Any) -> bool:
    """Tell whether a `SpectralConv` takes real images, mixes channels and keeps the resolution."""
    return not (layer.complex_data or layer.separable or layer.resolution_scaling_factor)


class _RealSpectralConvolution(nn.Module):
    """neuraloperator's `SpectralConv` in real arithmetic, for images of one size.

    The layer keeps few modes, so each axis's truncated Fourier transform is a small matrix. The
    first call builds these for its image size. A complex tensor is held as a pair of real ones.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, layer: Any) -> None:
        super().__init__()
        weight = layer.weight if isinstance(layer.weight, Tensor) else layer.weight.to_tensor()
        self._norm = layer.fft_norm
        self._is_built = False
        self.register_buffer("weight", _real_pair(weight.numpy(force=True)))
        self.register_buffer("bias", torch.zeros(()) if layer.bias is None else layer.bias.detach())

    def transform(self, x: Tensor, output_shape: object = None) -> Tensor:
        """Return `x`. An FNO calls this to bring its skip connections to the output's size."""
        return x

    def forward(self, x: Tensor, output_shape: object = None) -> Tensor:
        """Map images of the shape (samples, channels, *pixels) to the same."""
        axes = range(x.ndim - 2)
        if not self._is_built:
            for axis in axes:
                forward, inverse = _fourier_matrices(
                    x.shape[2 + axis], self.weight.shape[3 + axis], axis == axes[-1], self._norm
                )
                self.register_buffer(f"forward_{axis}", _real_pair(forward))
                self.register_buffer(f"inverse_{axis}", _real_pair(inverse))
            self._is_built = True
        z = x, torch.zeros_like(x)
        for axis in axes:
            z = _along_axis(self.get_buffer(f"forward_{axis}"), z, 2 + axis)
        z = _complex_product(_mix_channels, z, self.weight)
        for axis in axes:
            z = _along_axis(self.get_buffer(f"inverse_{axis}"), z, 2 + axis)
        return z[0] + self.bias


def _fourier_matrices(pixels: int, modes: int, is_last: bool, norm: Any) -> tuple[Array, Array]:
    """Return the matrices from pixels to modes and back, which multiply from the right."""
    identity = np.eye(pixels)
    if is_last:  # the FFT of real values has no negative frequencies along this axis
        kept = np.eye(modes, pixels // 2 + 1)
        from_real, from_imaginary = np.fft.irfft([kept, 1j * kept], pixels, norm=norm)
        return np.fft.rfft(identity, norm=norm) @ kept.T, from_real - 1j * from_imaginary
    kept = np.eye(modes, pixels, pixels // 2 - modes // 2)  # the modes around frequency zero
    forward = np.fft.fftshift(np.fft.fft(identity, norm=norm), axes=1) @ kept.T
    # neuraloperator 2.0 shifts back with `fftshift`, which is not `ifftshift` if `pixels` is odd.
    return forward, np.fft.ifft(np.fft.fftshift(kept, axes=1), norm=norm)


def _real_pair(array: Array) -> Tensor:
    return torch.tensor(np.array([array.real, array.imag]), dtype=torch.float32)


def _complex_product(
    product: Callable[[Tensor, Tensor], Tensor], z: tuple[Tensor, Tensor], factor: Tensor
) -> tuple[Tensor, Tensor]:
    (a, b), (c, d) = z, factor.unbind()
    return product(a, c) - product(b, d), product(a, d) + product(b, c)


def _along_axis(matrix: Tensor, z: tuple[Tensor, Tensor], axis: int) -> tuple[Tensor, Tensor]:
    return _complex_product(lambda x, y: (x.movedim(axis, -1) @ y).movedim(-1, axis), z, matrix)


def _mix_channels(x: Tensor, weight: Tensor) -> Tensor:
    """Multiply each mode's channels by its matrix. `weight` is (inputs, outputs, *modes)."""
    by_mode = x.flatten(2).permute(2, 0, 1) @ weight.flatten(2).permute(2, 0, 1)
    return torch.unflatten(by_mode.permute(1, 2, 0), 2, weight.shape[2:])
