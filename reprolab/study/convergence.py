"""Reasons to distrust a posterior, from its metrics."""

import re

R_HAT = 1.01
_LONG_TAIL = 0.25  # a variance's relative error; a Gaussian's is 0.07 at 400 effective samples
_SHORT_JUMP = 0.1  # a mean squared jump, over that between independent draws
_TRUSTED = 400  # effective samples, below which R-hat itself is not (Vehtari et al., 2021)


def doubts(of: dict[str, float]) -> list[str]:
    ess, r_hat, found = of["inference/exact/ess"], of["inference/exact/r_hat"], []
    if not of["inference/exact/converged"]:
        state = f"R-hat is {r_hat:.3f}, and the least effective sample size {ess:,.0f}"
        if r_hat <= R_HAT and ess >= _TRUSTED:
            found.append(f"inference.max_solves ran out short of effective_samples: {state}.")
        else:
            cure = "Raise inference.max_solves."
            if r_hat > 1.2 and of["inference/modes"] > 1:
                cure = (
                    f"They began in {of['inference/modes']:.0f} separate modes that fit about "
                    "equally well; narrow the prior to one, or measure more."
                )
            found.append(
                f"the chains have NOT CONVERGED, so do not use this posterior: {state}. {cure}"
            )
    if of["inference/fit_probability"] < 1e-3:
        found.append(
            "the model cannot fit the data: its predictions miss them by "
            f"{of['inference/residual_rms']:.3g} times the noise (root mean square), so the "
            "posterior is too sure of itself. Check the noise, the units, the equation and the "
            "prior's range."
        )
    elif of["inference/prior_probability"] < 1e-6:
        found.append(
            "the model fits the data only with inputs that the prior all but rules out. Check the "
            "prior and the units."
        )
    tailed = _long_tailed(of) if r_hat <= R_HAT else []
    if count := max(len(tailed), of["inference/long_tails"]):
        worst = f", above all {', '.join(tailed[:3])}" * bool(tailed)
        found.append(
            f"{count:.0f} value(s) have long tails{worst}. Their means and standard deviations "
            "rest on rare draws, and may be off by many standard errors. Medians are not affected."
        )
    found += _of_the_network(of)
    if of["inference/diverged"] > 0.01 * of["inference/draws"]:
        share = of["inference/diverged"] / of.get("inference/trajectories", of["inference/draws"])
        found.append(f"{share:.0%} of the trajectories diverged, so the tails may be too thin.")
    if (share := of["inference/failures"] / of["inference/sampling_solves"]) > 0.01:
        found.append(f"{share:.0%} of the solves failed, and their inputs count as impossible.")
    return found


def _of_the_network(of: dict[str, float]) -> list[str]:
    """Only delayed acceptance has these metrics."""
    if of.get("inference/misled"):
        return [
            f"the network all but rules out {of['inference/heavy_share']:.0%} of the posterior, "
            "where chains seldom go and then stick, so means may be off by several standard "
            "errors. Train a better network, or set inference.sampler to gradients."
        ]
    if of.get("inference/trajectory_jump", 1) < _SHORT_JUMP:
        return [
            "exact trajectories barely move, so a part of the posterior that the network rules "
            "out would go unseen. The standard errors hold only if there is none."
        ]
    return []


def _long_tailed(of: dict[str, float]) -> list[str]:
    """The longest first."""
    errors = {
        match[1] + (f"[{match[2]}]" if match[2] else ""): error
        for key, error in of.items()
        if (match := re.fullmatch(r"\w+/([^/]+)(?:/(\d+))?/variance_error", key))
        and error > _LONG_TAIL
    }
    return sorted(errors, key=lambda name: -errors[name])
