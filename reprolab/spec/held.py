"""A spec that no longer depends on the file of its Python form."""

from contextlib import suppress

from reprolab.base.files import fingerprint, write_bytes
from reprolab.base.machine import scratch_folder
from reprolab.spec.model import Spec
from reprolab.spec.problem import PythonProblem


class HeldSpec:
    """It keeps the form's code, for a later time or another process."""

    def __init__(self, spec: Spec) -> None:
        self._spec, self._code = spec, b""
        self._path = spec.problem.path if isinstance(spec.problem, PythonProblem) else None
        if self._path:
            with suppress(OSError):  # whoever runs the file says what is wrong with it
                self._code = self._path.read_bytes()

    def restored(self) -> Spec:
        """With the user's own file while that is unchanged, and else with a copy."""
        path = self._path
        if path is None or not self._code:
            return self._spec
        with suppress(OSError):
            if path.read_bytes() == self._code:
                return self._spec
        copy = scratch_folder() / fingerprint(self._code.hex()) / path.name
        write_bytes(copy, self._code)
        problem = self._spec.problem.model_copy(update={"path": copy})
        return self._spec.model_copy(update={"problem": problem})
