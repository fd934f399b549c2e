"""The reduced corrector: it improves a guess at a steady solution, and evaluates only residuals.

A Newton step assembles and factors the Jacobian J, which costs as much as a hundred residuals R or
more. The reduced corrector instead solves the projected equations

    W R(m, mean + x P) = 0

for a few coordinates x. The rows of P, the *modes*, come from a proper orthogonal decomposition
(POD) of the training solutions, and those of W are the *test modes*. This is the reduced basis
method (Quarteroni, Manzoni and Negri, Reduced Basis Methods for Partial Differential Equations,
2016), with three additions:

- The steps start from a network's prediction, and use a reduced Jacobian W J P' that is learned.
- Each quantity Q(m, u) is corrected to Q - z . R, with a learned adjoint z for which J' z = dQ/du.
  See Pierce and Giles (SIAM Review 42, 2000), and section 2.1 of Jha (CMAME 419, 2024).
- The last residual gives an error estimate, which decides whether the sample needs a full step.

`training` makes the stored arrays, and `corrector` uses them.
"""
