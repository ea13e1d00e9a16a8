"""An assembly at other speeds and backwards; and each event's own test, against shuffles that leave every spike in place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .profiles import Profile, Trains, peaks, spread

_N_SHUFFLES, _LEAST_UNITS, _MOST_SPIKES, _FALSE_EVENTS = 199, 3, 0.7, 3.0


@dataclass(frozen=True)
class Event:
    assembly: int
    speed: float
    time: float
    first: float
    last: float


class Replay:
    """Times are in the model's bins, and need not be whole. `resolution` is that of the spike times."""

    def __init__(
        self, trains: Trains, profiles: list[Profile], ordered: np.ndarray, speeds: Sequence[float], resolution: float
    ) -> None:
        self.trains, self.ordered = trains, ordered
        # In a replay, a unit that fires a burst on the track may fire once, or not at all.
        self.profiles = [
            {
                speed: replace(profile, amounts=np.minimum(profile.amounts, _MOST_SPIKES)).at_speed(
                    speed, resolution / 2
                )
                for speed in (speeds if has_order else dict.fromkeys(map(abs, speeds)))
            }
            for profile, has_order in zip(profiles, ordered, strict=True)
        ]
        self.filters = [
            {speed: profile.filters(trains.rates) for speed, profile in own.items()} for own in self.profiles
        ]

    def find(self) -> list[Event]:
        """From the strongest down, so that a burst is explained by one assembly at one speed."""
        trains, candidates, events = self.trains, [], []
        for assembly, own in enumerate(self.profiles):
            for speed, profile in own.items():
                strength, step = trains.strength(profile)
                threshold = np.log(max(trains.n_bins / profile.width / _FALSE_EVENTS, np.e))
                candidates += [
                    (strength[place], assembly, speed, place * step, threshold)
                    for place in peaks(strength, step, profile, threshold)
                ]
        left = np.ones(len(trains.times))
        for size, assembly, speed, time, threshold in sorted(candidates, reverse=True):
            profile = self.profiles[assembly][speed]
            _, spikes, shares = trains.shares(profile, np.array([time]))
            own = spikes[(shares > 0.5) & (left[spikes] > 0)]
            lost = (trains.weights[spikes] * (1 - left[spikes])) @ -np.log1p(-shares + 1e-12)
            if size - lost > threshold and len(set(trains.units[own])) >= min(_LEAST_UNITS, len(profile.members)):
                events.append(Event(assembly, speed, time, *trains.times[own[[0, -1]]]))
                left[spikes] = 0
        return events

    def p_value(self, event: Event, rng: np.random.Generator) -> float:
        """The share of shuffles that match as well, at their own best speed and time, over all assemblies that were tried.

        The members of an ordered assembly swap their delays. For one without an order, all units swap their places.
        """
        own, trains = self.profiles[event.assembly], self.trains
        reach = max(event.last - event.first, own[event.speed].length) * 0.75
        middle, n_units, members = (event.first + event.last) / 2, len(trains.rates), own[event.speed].members
        spikes = trains.around(np.array([middle]), reach)[1]
        places, rows = np.tile(np.arange(n_units), (2, _N_SHUFFLES + 1, 1))
        if self.ordered[event.assembly]:
            spikes = spikes[np.isin(trains.units[spikes], members)]
            places[1:, members] = rng.permuted(places[1:, members], axis=1)
        else:
            places[1:] = rows[1:] = rng.permuted(places[1:], axis=1)
        units, lags = trains.units[spikes], trains.times[spikes] - middle
        weights, best = 1 / np.sqrt(np.bincount(units, minlength=1)[units]), np.zeros(_N_SHUFFLES + 1)
        for speed, profile in own.items():
            filters, step = self.filters[event.assembly][speed]
            steps = np.rint((lags - profile.delays[places[:, units]]) / step).astype("int64")
            # The shuffles lie end to end on one axis, far enough apart not to meet.
            half = int(np.abs(steps).max(initial=0)) + filters.shape[1]
            steps += half + 2 * half * np.arange(len(steps))[:, None]
            scores = spread(
                steps.ravel(), rows[:, units].ravel(), np.tile(weights, len(steps)), filters, 2 * half * len(steps)
            )
            best = np.maximum(best, scores.reshape(len(steps), -1).max(axis=1))
        rivals = (
            sum(np.isin(members, next(iter(other.values())).members).mean() > 0.3 for other in self.profiles)
            if len(members)
            else 1
        )
        return min(rivals * float(np.mean(best >= best[0] - 1e-9)), 1.0)
