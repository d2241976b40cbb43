"""The Lagrange multiplier of one constraint on a semi-Markov decision process."""

import numpy as np
import scipy.sparse

from mam.finite.policy_iteration import DecisionProcess
from mam.linalg.sparse import total_rates


def shadow_price(process: DecisionProcess, constrained: DecisionProcess) -> float:
    """Of the least average cost, where that of `constrained` may not be above 0. It is 0 if no policy keeps to that.

    The two differ only in their costs and prices. The linear program finds the largest gain g, over a multiplier
    m >= 0, relative values h of the states and values v of the decisions, such that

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
    matrix = matrix @ scipy.sparse.diags_array([1 / matrix[:, [0]].max(), *np.ones(matrix.shape[1] - 1)])
    bounds = np.append(process.costs, process.prices) / steps
    unit = np.abs(bounds).max() or 1.0
    free = [(None, None), (0, None), *[(None, None)] * (matrix.shape[1] - 2)]
    program = linprog(-np.eye(1, matrix.shape[1])[0], matrix, bounds / unit, bounds=free)
    return float(program.x[1] * unit) if program.success else 0.0
