"""The kinds of PDE that a spec (a study's YAML file) can name in `problem.kind`.

Each module or folder here that defines `KIND`, a `spec.problem_kinds.ProblemKind`, is one kind.
Adding one needs no change to any other file. The folders are laid out alike:

- `section.py` has the fields of the spec, and declares what the kind can do.
- `checks.py` finds the mistakes that depend on the mesh or on other sections.
- `weak_form.py` has the equation in UFL, the form language of FEniCS. Only this file needs
  DOLFINx, so it is not imported until a problem is first built.

docs/development/extending.md shows a whole kind in one file.
"""
