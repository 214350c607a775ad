"""The H∞ norm: a search that narrows the interval which the bounded real lemma leaves for it."""

import numpy as np

from .._equations.matrices import dense
from .._equations.model import Model
from .._errors import ConvergenceError
from .bounded_real import Lemma
from .normal_form import normal_form

_TRIALS = 200  # values of γ


def hinf_norm(model: Model, rtol: float) -> float:
    """Return the norm of a mean-square stable model."""
    direct = float(np.linalg.svd(dense(model.D), compute_uv=False).max(initial=0))
    model, unit = normal_form(model, direct)
    if model.n == 0:
        return direct
    low, high = _enclosure(Lemma(model), direct / unit, rtol)
    if high <= low * (1 + 2 * rtol):
        return float(unit * (low + high) / 2)
    if not high < 1.1 * low:
        raise ConvergenceError(
            "Rounding errors hide the H∞ norm: the system is too close to instability, or its "
            "time scales are too far apart. Add damping to its slowest modes, or replace its "
            "fastest by their static gain, with reduce_bt(order, method='matchdc')."
        )
    raise ConvergenceError(
        f"The H∞ norm lies between {unit * low:.15g} and {unit * high:.15g}, but rounding errors "
        f"keep it from being found to rtol={rtol:g}. Pass rtol={4 * (high / low - 1):.0e}."
    )


def _enclosure(lemma: Lemma, low: float, rtol: float) -> tuple[float, float]:
    """Return limits of a norm that is about 1 or more, as close as `rtol` or rounding allows."""
    high, guess, stride = np.inf, np.nan, np.inf
    unclear: list[float] = []
    try:
        best = lemma.start()
    except ConvergenceError:
        return low, high
    for _ in range(_TRIALS):
        if high <= low * (1 + rtol):
            break
        unclear = [gamma for gamma in unclear if low < gamma < high]
        # Stay above the guess, since only a success brings a better start and a better guess.
        gamma = min(guess + max((high - guess) / 20, rtol * guess / 3), high / (1 + 0.9 * rtol))
        if unclear:
            first, last = min(unclear), max(unclear)
            if max(first - low, high - last) <= last - first or last > 2 * first:
                break
            gamma = _middle(low, first) if first - low > high - last else _middle(last, high)
        elif low < gamma < high and high - gamma < stride / 2:
            stride = high - gamma
        else:
            gamma, stride = _middle(low, high), np.inf
        try:
            found = lemma.above_norm(gamma, best)
        except ConvergenceError:
            unclear.append(gamma)
            continue
        if found is None:
            low = gamma
        else:
            high, best, guess = gamma, found, lemma.estimate(gamma, found)
    return low, high


def _middle(low: float, high: float) -> float:
    if high == np.inf:
        return 3 * max(low, 1.0)
    return float(np.sqrt(low * high)) if low else high / 3
