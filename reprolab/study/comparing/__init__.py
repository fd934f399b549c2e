"""Set finished studies side by side, for `reprolab compare`.

- `groups` reads their runs, and joins those that differ only in seeds.
- `significance` tests whether two groups' errors differ by more than the noise.
- `cautions` says what makes a comparison unfair.
- `text` formats all of that.
"""
