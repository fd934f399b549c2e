"""A user's own residual, from a function in a Python file."""

from typing import Any

import ufl
from ufl.algorithms import compute_form_data

from reprolab.errors import InputError
from reprolab.fem.domain import Domain
from reprolab.spec.problem import PythonProblem
from reprolab.user_code import blaming, load_function


def residual(spec: PythonProblem, u: Any, v: Any, m: Any, domain: Domain) -> Any:
    function = load_function(spec.path, spec.function)
    with blaming(spec.path):
        form = function(u, v, m, domain, **spec.parameters)
        if not isinstance(form, ufl.Form):
            raise InputError(
                f"{spec.function} must return a UFL form, such as (...) * domain.dx(), not "
                f"{type(form).__name__}"
            )
        if form.arguments() != (v,) or u not in form.coefficients():
            raise InputError(
                f"{spec.function} must return a form that depends on u and is linear in v"
            )
        for integral in form.integrals():
            if integral.subdomain_id() != "everywhere" and integral.subdomain_data() is None:
                raise InputError(
                    "a numbered UFL measure would be empty; use domain.ds(name) or domain.dx(name)"
                )
        compute_form_data(form)  # finds a term without v now, while the file can be blamed
    return form
