"""The flow of undiagnosed people through the stages, the likelihood of the counts, and the gradient of both.

The state is primary infection, the four CD4 stages and AIDS. Within a period it obeys x′ = A x + inflow, which is
solved by uniformisation: with Λ the fastest exit and B = I + A / Λ, the state after time h is the mean of Bᵐ x over
m ~ Poisson(Λh). Every term is positive, so small numbers keep their digits. The gradient runs the same sums backwards.

Arguments that the kernels share:

- `rates`: the four stages' diagnosis rates in the first period, then in the second, and so on.
- `history`: the rate of leaving primary infection, 1 if there is none, the four shares that enter each stage, and the
  rates of diagnosis and of death with AIDS.
- `means`: by period, the diagnoses in each stratum, the late diagnoses, and all AIDS diagnoses.
- `counts`: by period, the four strata, the diagnoses without AIDS, and the late ones. Below 0 is unobserved.
- `form`: by period, whether the fifth count includes the late diagnoses, and whether the sixth is all AIDS.
"""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import kernel

type Gradients = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]

#: Past this many expected jumps in a period the result is NaN, which a sampler rejects.
MOST_JUMPS = 1e5
_TINY = 1e-300


@kernel
def _fastest(rates: np.ndarray, stays: np.ndarray, history: np.ndarray, period: int) -> float:
    fastest = max(history[0], history[6] + history[7])
    for stage in range(4):
        fastest = max(fastest, rates[4 * period + stage] + 1 / stays[stage])
    return fastest


@kernel
def _poisson(mean: float) -> np.ndarray:
    """P(N = m) and P(N > m), until they are below 1e-11. Working out from the mode, nothing overflows."""
    size, mode = int(mean + 6.5 * math.sqrt(mean)) + 10, int(mean)
    table = np.zeros((size, 2))
    table[mode, 0] = 1.0
    for m in range(mode + 1, size):
        table[m, 0] = table[m - 1, 0] * (mean / m)
    for m in range(mode, 0, -1):
        table[m - 1, 0] = table[m, 0] * (m / mean)
    total = 0.0
    for m in range(size - 1, -1, -1):
        table[m, 1] = total
        total += table[m, 0]
    for m in range(size):
        table[m, 0] /= total
        table[m, 1] /= total
    return table


@kernel
def _chances(rates: np.ndarray, stays: np.ndarray, history: np.ndarray, period: int, step: float) -> tuple:
    """The elements of B: of staying in each state, and of moving on from each CD4 stage."""
    q1, q2, q3, q4, at = step / stays[0], step / stays[1], step / stays[2], step / stays[3], 4 * period
    b1, b2 = 1 - q1 - step * rates[at], 1 - q2 - step * rates[at + 1]
    b3, b4 = 1 - q3 - step * rates[at + 2], 1 - q4 - step * rates[at + 3]
    return 1 - step * history[0], b1, b2, b3, b4, 1 - step * (history[6] + history[7]), q1, q2, q3, q4


@kernel(fuse=True)
def _powers(state: np.ndarray, inflow: float, chances: tuple, history: np.ndarray, powers: np.ndarray) -> None:
    """Fill row m of `powers` with Bᵐ times the state."""
    b0, b1, b2, b3, b4, b5, q1, q2, q3, q4 = chances
    direct, f1, f2, f3, f4 = inflow * history[1], history[2], history[3], history[4], history[5]
    p, u1, u2, u3, u4, u5 = state[0], state[1], state[2], state[3], state[4], state[5]
    for m in range(len(powers)):
        powers[m, 0], powers[m, 1], powers[m, 2], powers[m, 3], powers[m, 4], powers[m, 5] = p, u1, u2, u3, u4, u5
        entering = (1 - b0) * p + direct
        u5 = b5 * u5 + q4 * u4
        u4 = b4 * u4 + (q3 * u3 + f4 * entering)
        u3 = b3 * u3 + (q2 * u2 + f3 * entering)
        u2 = b2 * u2 + (q1 * u1 + f2 * entering)
        u1 = b1 * u1 + f1 * entering
        p = b0 * p + (inflow - direct)


@kernel(fuse=True)
def _advance(
    infections: np.ndarray,
    rates: np.ndarray,
    stays: np.ndarray,
    start: np.ndarray,
    lengths: np.ndarray,
    history: np.ndarray,
    periods: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The state at each edge, and the person-time in each state in each period."""
    states, times = np.zeros((periods + 1, 6)), np.zeros((periods, 6))
    for state in range(6):
        states[0, state] = start[state]
    jumps, weights, powers = -1.0, np.zeros((0, 2)), np.zeros((0, 6))
    for period in range(periods):
        fastest = _fastest(rates, stays, history, period)
        if not fastest * lengths[period] < MOST_JUMPS:
            states.fill(np.nan)
            times.fill(np.nan)
            break
        if fastest * lengths[period] != jumps:
            jumps = fastest * lengths[period]
            weights = _poisson(jumps)
            powers = np.empty((len(weights), 6))
        chances = _chances(rates, stays, history, period, 1 / fastest)
        _powers(states[period], infections[period] / jumps, chances, history, powers)
        for pair in range(0, 6, 2):  # four sums that do not wait for each other
            end, next_end, time, next_time = 0.0, 0.0, 0.0, 0.0
            for m in range(len(weights)):
                end += weights[m, 0] * powers[m, pair]
                time += weights[m, 1] * powers[m, pair]
                next_end += weights[m, 0] * powers[m, pair + 1]
                next_time += weights[m, 1] * powers[m, pair + 1]
            states[period + 1, pair], states[period + 1, pair + 1] = end, next_end
            times[period, pair], times[period, pair + 1] = time / fastest, next_time / fastest
    return states, times


@kernel(fuse=True)
def _retrace(
    infections: np.ndarray,
    rates: np.ndarray,
    stays: np.ndarray,
    lengths: np.ndarray,
    history: np.ndarray,
    states: np.ndarray,
    by_time: np.ndarray,
    slopes: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """From a function's slopes `by_time` in the person-times, add its `slopes` in `_advance`'s first four arguments."""
    by_infections, by_rate, by_stay, by_start = slopes
    direct, f1, f2, f3, f4 = history[1], history[2], history[3], history[4], history[5]
    jumps, weights, powers = -1.0, np.zeros((0, 2)), np.zeros((0, 6))
    a0 = a1 = a2 = a3 = a4 = a5 = 0.0
    for period in range(len(by_time) - 1, -1, -1):
        fastest = _fastest(rates, stays, history, period)
        if fastest * lengths[period] != jumps:
            jumps = fastest * lengths[period]
            weights = _poisson(jumps)
            powers = np.empty((len(weights), 6))
        step, own = 1 / fastest, by_time[period]
        chances = _chances(rates, stays, history, period, step)
        _powers(states[period], infections[period] / jumps, chances, history, powers)
        b0, b1, b2, b3, b4, b5, q1, q2, q3, q4 = chances
        # The slopes in the state at the period's end (e), in its person-times (t), and in the power after this one (a).
        e0, e1, e2, e3, e4, e5 = a0, a1, a2, a3, a4, a5
        t1, t2, t3, t4, t5 = step * own[1], step * own[2], step * own[3], step * own[4], step * own[5]
        a0 = a1 = a2 = a3 = a4 = a5 = 0.0
        inflow = stay1 = stay2 = stay3 = stay4 = move1 = move2 = move3 = move4 = 0.0
        for m in range(len(weights) - 1, -1, -1):
            u1, u2, u3, u4, at, past = (
                powers[m, 1],
                powers[m, 2],
                powers[m, 3],
                powers[m, 4],
                weights[m, 0],
                weights[m, 1],
            )
            stay1, stay2, stay3, stay4 = stay1 + a1 * u1, stay2 + a2 * u2, stay3 + a3 * u3, stay4 + a4 * u4
            move1, move2, move3, move4 = move1 + a2 * u1, move2 + a3 * u2, move3 + a4 * u3, move4 + a5 * u4
            entering = (f1 * a1 + f2 * a2) + (f3 * a3 + f4 * a4)
            inflow += direct * entering + (1 - direct) * a0
            a0 = b0 * a0 + ((1 - b0) * entering + at * e0)
            a1 = b1 * a1 + (q1 * a2 + (at * e1 + past * t1))
            a2 = b2 * a2 + (q2 * a3 + (at * e2 + past * t2))
            a3 = b3 * a3 + (q3 * a4 + (at * e3 + past * t3))
            a4 = b4 * a4 + (q4 * a5 + (at * e4 + past * t4))
            a5 = b5 * a5 + (at * e5 + past * t5)
        by_infections[period] += inflow / jumps
        staying, moving = (stay1, stay2, stay3, stay4), (move1, move2, move3, move4)
        for stage in range(4):
            by_rate[4 * period + stage] -= step * staying[stage]
            by_stay[stage] += step * (staying[stage] - moving[stage]) / (stays[stage] * stays[stage])
    for state, slope in enumerate((a0, a1, a2, a3, a4, a5)):
        by_start[state] += slope


@kernel
def _means(times: np.ndarray, untested: np.ndarray, rates: np.ndarray, last: float, late: float) -> np.ndarray:
    """Diagnosis does not slow the untreated, so the diagnosed in a stage are the `untested` less the undiagnosed."""
    means = np.zeros((len(times), 6))
    for period in range(len(times)):
        for stage in range(4):
            means[period, stage] = rates[4 * period + stage] * times[period, stage + 1]
        means[period, 4] = late * times[period, 5]
        if period < len(untested):
            means[period, 5] = means[period, 4] + max(untested[period, 4] - times[period, 4], 0.0) / last
    return means


@kernel(fuse=True)
def _rising(base: float, count: float) -> tuple[float, float]:
    """log Γ(base + count) − log Γ(base), and its slope in `base`, by Stirling's series. It keeps its digits."""
    if count == 0:
        return 0.0, 0.0
    value = slope = 0.0
    if base < 10:
        ratio = 1.0
        while base < 10:
            ratio *= base / (base + count)
            slope += 1 / base - 1 / (base + count)
            base += 1
        value = math.log(ratio)
    growth = math.log1p(count / base)
    value += (base - 0.5) * growth + count * (math.log(base + count) - 1)
    slope += growth
    for sign, r in ((1.0, 1 / (base + count)), (-1.0, 1 / base)):
        s = r * r
        value += sign * r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680)))
        slope -= sign * (r / 2 + s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240))))
    return value, slope


@kernel
def _count(count: float, mean: float, overdispersion: float) -> tuple[float, float, float]:
    """A negative binomial log-probability plus log(count!), and its slopes in the mean and the overdispersion."""
    mean += _TINY
    if overdispersion < 1e-8:
        return count * math.log(mean) - mean, count / mean - 1, 0.0
    size = 1 / (overdispersion * overdispersion)
    rising, by_size = _rising(size, count)
    mixed, pull = math.log1p(mean / size), (count + size) / (mean + size)
    by_size += 1 - pull - mixed
    value = rising + count * math.log(mean / size + _TINY) - (count + size) * mixed
    return value, count / mean - pull, -2 * size / overdispersion * by_size


@kernel
def _strata(counts: np.ndarray, means: np.ndarray, overdispersion: float, slopes: np.ndarray) -> tuple[float, float]:
    """The Dirichlet-multinomial log-probability of the observed strata, less its constant.

    It adds the slopes in the means to `slopes`, and returns that in the overdispersion.
    """
    whole = seen = people = 0.0
    for stage in range(4):
        whole += means[stage] + _TINY
        if counts[stage] >= 0:
            seen += means[stage] + _TINY
            people += counts[stage]
    if people == 0:
        return 0.0, 0.0
    value = by_size = 0.0
    if overdispersion < 1e-8:
        for stage in range(4):
            if counts[stage] >= 0:
                value += counts[stage] * math.log((means[stage] + _TINY) / seen)
                slopes[stage] += counts[stage] / (means[stage] + _TINY) - people / seen
        return value, 0.0
    size = 1 / (overdispersion * overdispersion)
    value, by_seen = _rising(size * (seen / whole), people)
    value = -value
    for stage in range(4):
        if counts[stage] >= 0:
            share = (means[stage] + _TINY) / whole
            rising, slope = _rising(size * share, counts[stage])
            value += rising
            by_size += (slope - by_seen) * share
            slopes[stage] += (slope - by_seen) * size / whole
    for stage in range(4):
        slopes[stage] -= by_size * size / whole
    return value, -2 * size / overdispersion * by_size


@kernel
def score(
    means: np.ndarray, overdispersion: np.ndarray, reach: np.ndarray, counts: np.ndarray, form: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each period's log-likelihood less its constant, and its slopes in the `means` and the three overdispersions.

    `reach` multiplies a period's means.
    """
    periods = len(means)
    terms, by_mean, by_noise = np.zeros(periods), np.zeros((periods, 6)), np.zeros((periods, 3))
    for period in range(periods):
        own, slopes = means[period], by_mean[period]
        terms[period], by_noise[period, 2] = _strata(counts[period], own, overdispersion[2], slopes)
        for series in range(2):
            if counts[period, 4 + series] >= 0:
                first, last = (4 + form[period, 1], 5 + form[period, 1]) if series else (0, 4 + form[period, 0])
                mean = 0.0
                for column in range(first, last):
                    mean += own[column]
                found = _count(counts[period, 4 + series], reach[period] * mean, overdispersion[series])
                terms[period] += found[0]
                by_noise[period, series] = found[2]
                for column in range(first, last):
                    slopes[column] += reach[period] * found[1]
    return terms, by_mean, by_noise


@kernel
def _with_aids(form: np.ndarray) -> int:
    """How many periods there are up to the last one in which all AIDS diagnoses are fitted."""
    periods = 0
    for period in range(len(form)):
        if form[period, 1]:
            periods = period + 1
    return periods


@kernel
def courses(
    infections: np.ndarray,
    rates: np.ndarray,
    stays: np.ndarray,
    start: np.ndarray,
    lengths: np.ndarray,
    history: np.ndarray,
    form: np.ndarray,
) -> np.ndarray:
    """For each row of the first four arguments and each period: the six `means`, and the six states at its end."""
    periods, early, none = len(lengths), _with_aids(form), np.zeros(4 * len(lengths))
    found = np.empty((len(infections), periods, 12))
    for draw in range(len(infections)):
        states, times = _advance(infections[draw], rates[draw], stays[draw], start[draw], lengths, history, periods)
        untested = _advance(infections[draw], none, stays[draw], start[draw], lengths, history, early)[1]
        means = _means(times, untested, rates[draw], stays[draw, 3], history[6])
        for period in range(periods):
            for column in range(6):
                found[draw, period, column] = means[period, column]
                found[draw, period, 6 + column] = states[period + 1, column]
    return found


@kernel
def terms_and_gradient(
    infections: np.ndarray,
    rates: np.ndarray,
    stays: np.ndarray,
    start: np.ndarray,
    overdispersion: np.ndarray,
    reach: np.ndarray,
    lengths: np.ndarray,
    history: np.ndarray,
    counts: np.ndarray,
    form: np.ndarray,
    weights: np.ndarray,
) -> Gradients:
    """Each period's term from `score`, and the slopes of their weighted sum in the first six arguments."""
    periods, early, none = len(lengths), _with_aids(form), np.zeros(4 * len(lengths))
    states, times = _advance(infections, rates, stays, start, lengths, history, periods)
    all_states, untested = _advance(infections, none, stays, start, lengths, history, early)
    means = _means(times, untested, rates, stays[3], history[6])
    terms, by_mean, each_noise = score(means, overdispersion, reach, counts, form)

    by_infections, by_rate, by_stay, by_start = np.zeros(periods), np.zeros(4 * periods), np.zeros(4), np.zeros(6)
    by_noise, by_reach = np.zeros(3), np.zeros(periods)
    by_time, by_untested = np.zeros((periods, 6)), np.zeros((early, 6))
    for period in range(periods):
        weight, slopes = weights[period], by_mean[period]
        for series in range(3):
            by_noise[series] += weight * each_noise[period, series]
        for column in range(6):  # the strata's shares do not change with the scale, so they add nothing here
            by_reach[period] += weight * slopes[column] * means[period, column] / (reach[period] + _TINY)
        for stage in range(4):
            by_rate[4 * period + stage] = weight * slopes[stage] * times[period, stage + 1]
            by_time[period, stage + 1] = weight * slopes[stage] * rates[4 * period + stage]
        by_time[period, 5] = weight * (slopes[4] + slopes[5]) * history[6]
        if period < early:
            by_untested[period, 4] = weight * slopes[5] / stays[3]
            by_time[period, 4] -= by_untested[period, 4]
            by_stay[3] -= by_untested[period, 4] * (means[period, 5] - means[period, 4])
    if not math.isnan(states[0, 0]):
        _retrace(
            infections, rates, stays, lengths, history, states, by_time, (by_infections, by_rate, by_stay, by_start)
        )
        unused = (by_infections, np.zeros(4 * periods), by_stay, by_start)
        _retrace(infections, none, stays, lengths, history, all_states, by_untested, unused)
    return terms, by_infections, by_rate, by_stay, by_start, by_noise, by_reach
