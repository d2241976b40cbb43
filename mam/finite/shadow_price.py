"""The Lagrange multiplier of one constraint on a semi-Markov decision process."""

import numpy as np
import scipy.sparse

from mam.finite.policy_iteration import DecisionProcess
from mam.linalg.sparse import total_rates

_SLACK = 1e-3  # Keeps a multiplier inside its range, whatever the tolerances of the program.


def shadow_price(process: DecisionProcess, constrained: DecisionProcess, least_gain: float = np.inf) -> float:
    """Of the least average cost, where that of `constrained` must be 0. If a higher multiplier still leaves the gain
    above `least_gain`, nearly the highest such. It is 0 if no policy keeps to the constraint and no gain is asked for.

    The two differ only in their costs and prices. The linear program is over a gain g, a multiplier m, relative values
    h of the states and values v of the decisions, such that

        g time[i] <= cost[i] + m constrained cost[i] + the sum of the rates from i times the changes of value,
        v[d]      <= price[k] + m constrained price[k] + the mean h of the outcomes, for each option k of d.
    """
    from scipy.optimize import linprog

    leaving = scipy.sparse.diags_array(total_rates(process.moves) + total_rates(process.to_decisions))
    owners = scipy.sparse.eye_array(process.to_decisions.shape[1], format="csr")[process.owners]
    matrix = scipy.sparse.block_array(
        [
            [np.column_stack([process.times, -constrained.costs]), leaving - process.moves, -process.to_decisions],
            [np.column_stack([0 * constrained.prices, -constrained.prices]), -process.outcomes, owners],
        ]
    )
    # Each row counts one step, and the costs are scaled to 1, so that no unit of time or money meets the tolerances.
    steps = np.append(leaving.diagonal() + np.abs(constrained.costs), np.ones(len(process.prices)))
    steps = np.where(steps > 0, steps, steps.max() or 1.0)
    matrix = scipy.sparse.diags_array(1 / steps) @ matrix
    longest = matrix[:, [0]].max()
    matrix = matrix @ scipy.sparse.diags_array([1 / longest, *np.ones(matrix.shape[1] - 1)])
    bounds = np.append(process.costs, process.prices) / steps
    unit = np.abs(bounds).max() or 1.0

    def multiplier(maximized: int, least: float | None) -> float | None:
        free = [(least, None), *[(None, None)] * (matrix.shape[1] - 1)]
        program = linprog(-np.eye(1, matrix.shape[1], maximized)[0], matrix, bounds / unit, bounds=free)
        return float(program.x[1] * unit) if program.success else None

    highest = multiplier(1, least_gain * longest / unit) if np.isfinite(least_gain) else None
    best = multiplier(0, None)
    if highest is None:
        return best or 0.0
    return highest - _SLACK * (abs(highest) if best is None else highest - best)
