"""Named torch tensors as flat rows, keeping their gradients."""

from collections.abc import Mapping
from functools import reduce

import torch
from torch import Tensor

from reprolab.fields.parts import Named, Parts


def flat_rows(parts: Parts, given: Named, label: str) -> tuple[Tensor, bool]:
    """As `Parts.rows`. The rows have the widest type among the tensors, or else float64."""
    with torch.no_grad():
        checked, single = parts.rows(given, None, label)
    named = given if isinstance(given, Mapping) else {parts.names[0]: given}
    tensors = [
        value for value in named.values() if torch.is_tensor(value) and value.is_floating_point()
    ]
    dtype = reduce(torch.promote_types, [tensor.dtype for tensor in tensors] or [torch.float64])
    device = tensors[0].device if tensors else None
    columns = [
        named[part.name].to(device, dtype).reshape(-1, part.size).expand(len(checked), -1)
        if torch.is_tensor(named[part.name])
        else torch.tensor(checked[:, part.span], dtype=dtype, device=device)
        for part in parts
    ]
    return torch.cat(columns, dim=1), single
