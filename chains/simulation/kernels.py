"""Each policy's rule, event by event.

A kernel fills `log` with one column per event, and stops early if the arrivals run out. `gaps` and `sizes` are the
coming arrivals; the first gap is counted down in place, and a size of 0 is a mere change of phase. `state` holds the
number (or the workload), the mode and the timer between calls. A kernel returns how many events it logged and how
many draws it took from each of its streams.
"""

import numpy as np

from mam.arrays import Floats, Ints
from mam.jit import kernel

IDLE, REGULAR, SETUP, SWITCHED = range(4)
# Three jobs of work 0.1 do not exceed a threshold of 0.3, although their sum in doubles does.
_ROUNDING = 1 + 1e-12


@kernel
def _write(log: Floats, event: int, step: float, level: float, mode: float, arrivals: int) -> int:
    """The time since the last event, the level and the mode after this one, and the arrivals so far."""
    log[0, event], log[1, event], log[2, event], log[3, event] = step, level, mode, arrivals
    return event + 1


@kernel
def n_policy(
    gaps: Floats, sizes: Floats, services: Floats, setups: Floats, rule: Floats, state: Floats, log: Floats
) -> tuple[int, int, int]:
    threshold, capacity = rule[0], rule[1]
    number, mode, timer = state[0], state[1], state[2]
    events = arrivals = served = set_up = 0
    while events < log.shape[1] and arrivals < gaps.size:
        step = min(timer, gaps[arrivals])
        timer -= step
        gaps[arrivals] -= step
        if timer > 0:
            number = min(number + sizes[arrivals], capacity)
            arrivals += 1
            if mode == IDLE and number >= threshold:
                mode, timer, set_up = SETUP, setups[set_up], set_up + 1
        else:
            if mode == SWITCHED:
                number -= 1
            if number == 0:
                mode, timer = IDLE, np.inf
            else:
                mode, timer, served = SWITCHED, services[served], served + 1
        events = _write(log, events, step, number, mode, arrivals)
    state[0], state[1], state[2] = number, mode, timer
    return events, served, set_up


@kernel
def two_speed(
    gaps: Floats,
    sizes: Floats,
    services: Floats,
    fast_services: Floats,
    setups: Floats,
    rule: Floats,
    state: Floats,
    log: Floats,
) -> tuple[int, int, int, int]:
    threshold, capacity = rule[0], rule[1]
    number, mode, timer = state[0], state[1], state[2]
    events = arrivals = served = served_fast = set_up = 0
    while events < log.shape[1] and arrivals < gaps.size:
        step = min(timer, gaps[arrivals])
        timer -= step
        gaps[arrivals] -= step
        if timer > 0:
            number = min(number + sizes[arrivals], capacity)
            arrivals += 1
            if mode == IDLE and number > 0:
                mode, timer, served = REGULAR, services[served], served + 1
        else:
            if mode != SETUP:
                number -= 1
            if number == 0:
                mode, timer = IDLE, np.inf
            elif mode != REGULAR:
                mode, timer, served_fast = SWITCHED, fast_services[served_fast], served_fast + 1
            elif number >= threshold:
                mode, timer, set_up = SETUP, setups[set_up], set_up + 1
            else:
                timer, served = services[served], served + 1
        events = _write(log, events, step, number, mode, arrivals)
    state[0], state[1], state[2] = number, mode, timer
    return events, served, served_fast, set_up


@kernel
def two_stage(gaps: Floats, sizes: Floats, works: Floats, rule: Floats, state: Floats, log: Floats) -> tuple[int, int]:
    """The timer is the work left of the customer in service, which drains at the rate of the mode."""
    threshold, capacity, regular_rate, fast_rate = rule[0], rule[1], rule[2], rule[3]
    number, mode, work = state[0], state[1], state[2]
    events = arrivals = served = 0
    while events < log.shape[1] and arrivals < gaps.size:
        rate = fast_rate if mode == SWITCHED else regular_rate
        if rate * gaps[arrivals] <= work:
            step = gaps[arrivals]
            work -= rate * step
            number = min(number + sizes[arrivals], capacity)
            arrivals += 1
            if mode == IDLE:
                mode, work, served = REGULAR, works[served], served + 1
            if number >= threshold:
                mode = SWITCHED
        else:
            step = min(work / rate, gaps[arrivals])
            gaps[arrivals] -= step
            number -= 1
            if number == 0:
                mode, work = IDLE, np.inf
            else:
                work, served = works[served], served + 1
        events = _write(log, events, step, number, mode, arrivals)
    state[0], state[1], state[2] = number, mode, work
    return events, served


@kernel
def nd_policy(
    gaps: Floats,
    sizes: Floats,
    services: Floats,
    guesses: Floats,
    vacations: Floats,
    rule: Floats,
    state: Floats,
    log: Floats,
) -> tuple[int, int, int, int]:
    """The rule adds up the very `services` that are served later or, if it resamples, independent `guesses`."""
    threshold, workload_threshold, resamples, takes_vacations = rule[0], rule[1], rule[2], rule[3]
    number, mode, timer, waiting_work = state[0], state[1], state[2], state[3]
    events = arrivals = served = guessed = vacationed = 0
    while events < log.shape[1] and arrivals < gaps.size:
        step = min(timer, gaps[arrivals])
        timer -= step
        gaps[arrivals] -= step
        looks = timer == 0 or not takes_vacations
        if timer > 0:
            for member in range(int(sizes[arrivals]) if mode == IDLE else 0):
                if resamples:
                    waiting_work, guessed = waiting_work + guesses[guessed], guessed + 1
                else:
                    waiting_work += services[served + int(number) + member]
            number += sizes[arrivals]
            arrivals += 1
        elif mode == SWITCHED:
            number -= 1
            if number == 0:
                mode, timer, waiting_work = IDLE, np.inf, 0.0
            else:
                timer, served = services[served], served + 1
        if mode == IDLE and looks:
            if number >= threshold or waiting_work > workload_threshold * _ROUNDING:
                mode, timer, served = SWITCHED, services[served], served + 1
            elif takes_vacations:
                timer, vacationed = vacations[vacationed], vacationed + 1
            else:
                timer = np.inf
        events = _write(log, events, step, number, mode, arrivals)
    state[0], state[1], state[2], state[3] = number, mode, timer, waiting_work
    return events, served, guessed, vacationed


@kernel
def workload_policy(
    gaps: Floats, sizes: Floats, works: Floats, setups: Floats, rule: Floats, state: Floats, log: Floats
) -> tuple[int, int, int]:
    threshold, speed = rule[0], rule[1]
    workload, mode, timer = state[0], state[1], state[2]
    events = arrivals = set_up = 0
    while events < log.shape[1] and arrivals < gaps.size:
        rate = speed if mode == SWITCHED else 1.0
        until_empty = np.inf if mode == IDLE else workload / rate
        step = min(timer, gaps[arrivals], until_empty)
        timer -= step
        gaps[arrivals] -= step
        workload = max(workload - rate * step, 0.0)
        if step == until_empty:
            workload, mode, timer = 0.0, IDLE, np.inf
        elif timer == 0:
            mode, timer = SWITCHED, np.inf
        else:
            workload += works[arrivals]
            arrivals += 1
            if mode == IDLE:
                mode = REGULAR
            if mode == REGULAR and workload > threshold:
                mode, timer, set_up = SETUP, setups[set_up], set_up + 1
        events = _write(log, events, step, workload, mode, arrivals)
    state[0], state[1], state[2] = workload, mode, timer
    return events, arrivals, set_up


@kernel
def walk_phases(edges: Floats, uniforms: Floats, phase: int, outcomes: Ints) -> None:
    """The jumps of an arrival process. An outcome is batch size x phases + next phase."""
    for jump in range(uniforms.size):
        outcome = 0
        while uniforms[jump] >= edges[phase, outcome]:
            outcome += 1
        outcomes[jump] = outcome
        phase = outcome % edges.shape[0]
