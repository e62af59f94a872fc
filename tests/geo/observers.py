"""The observers of location privacy, each with its control. `make observers` runs them at full size."""

import sys
from collections import Counter
from math import cos, e, radians, sqrt, tau
from random import Random

import numpy as np
from geographiclib.geodesic import Geodesic
from msgspec import json

from tests.geo import recorded
from tests.geo.tracking import (
    TOWN,
    TRACKS,
    accuracy,
    observe,
    our_dummies,
    papers_dummies,
    recorded_user,
    simulated_user,
)
from tests.support.observing import FULL, Figure, four_errors, print_table, widening
from veilmq.geo import Laplace, Point, Privacy, wire
from veilmq.geo.backend import Backend
from veilmq.geo.device import Device
from veilmq.geo.dummies import somewhere_near
from veilmq.geo.earth import displaced, distance
from veilmq.geo.reporter import DeviceState, Reporter
from veilmq.geo.state import NullJournal, Settings
from veilmq.geo.strategies import cell_of, centre_of

EPSILON = 0.01
STAY = 360
FENCE = 300
DEGREE = 111_195


def new_reporter(random):
    return Reporter(DeviceState(secret=random.randbytes(32)), random)


def indistinguishability(trials):
    """Which of two cell centres, 100 m apart, did a report come from?"""
    random, (row, column) = Random(1), cell_of(TOWN)
    centres, truth = [centre_of((row, column)), centre_of((row, column + 1))], np.arange(trials) % 2

    def log_ratios(epsilon):
        privacy = Privacy(Laplace(epsilon), dummies=0)
        seen = [new_reporter(random).report(centres[one], privacy, 0).points[0] for one in truth]
        return np.array([epsilon * (distance(one, centres[0]) - distance(one, centres[1])) for one in seen])

    def success(epsilon):
        training, testing = log_ratios(epsilon), log_ratios(epsilon)
        cuts = np.quantile(training, np.linspace(0, 1, 41))
        cut = max(cuts, key=lambda cut: ((training > cut) == truth).mean())
        return ((testing > cut) == truth).mean()

    bound = e / (1 + e)
    return [
        Figure("accuracy of the likelihood ratio", success(EPSILON), most=bound + four_errors(bound, trials)),
        Figure("control, ten times epsilon", success(10 * EPSILON), least=0.95),
    ]


def averaging(trials):
    """How far from a stationary user is the mean of 360 reports? The receiver jitters by 5 m."""
    random, noise, privacy = Random(2), np.random.default_rng(2), Privacy(dummies=0)
    metre = np.array([1, 1 / cos(radians(TOWN.lat))]) / DEGREE

    def ours(fixes):
        report = new_reporter(random).report
        return [report(Point(*at), privacy, 10 * step).points[0] for step, at in enumerate(fixes.tolist())]

    def fresh(fixes):
        angles, radii = noise.uniform(0, tau, STAY), noise.gamma(2, 1 / EPSILON, STAY)
        return fixes + metre * np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=1)

    def error(scheme):
        home = somewhere_near(TOWN, 3000, random)
        reports = scheme(np.array(home) + metre * noise.normal(0, 5, (STAY, 2)))
        return distance(home, [sum(axis) / STAY for axis in zip(*reports, strict=True)])

    slack = 4 * 160 * (1 / sqrt(trials) - 1 / sqrt(FULL))  # 160 m is 1 / (2 * the density at the median).
    return [
        Figure("median error in metres", np.median([error(ours) for _ in range(trials)]), least=150 - slack),
        Figure("control, fresh noise", np.median([error(fresh) for _ in range(trials)]), most=20),
    ]


def dummies(trials):
    """Which of four tracks is the user's? Here the user lives as the dummies do."""
    random, chance = Random(3), 1 / TRACKS
    ours, papers = (
        accuracy(*(observe(simulated_user, scheme, trials, random) for _ in range(2)))
        for scheme in (our_dummies, papers_dummies)
    )
    return [
        Figure(
            "accuracy from turning, speed, stops and slot", ours, most=chance + four_errors(chance, trials)
        ),
        Figure("control, the paper's dummies", papers, least=0.9),
    ]


def recorded_dummies(trials):
    """The same on recorded tracks, with no limit. Chance is 0.25. Stretches of one recording overlap."""
    random, figures = Random(4), []
    users = {path.stem: recorded_user(path) for path in recorded.TRACKS}
    for label, scheme in (("", our_dummies), ("control, ", papers_dummies)):
        training, testing = (
            {name: observe(user, scheme, trials, random) for name, user in users.items()} for _ in range(2)
        )
        figures += [
            Figure(
                f"{label}{name}, trained on {'itself' if name == other else other}",
                accuracy(training[other], testing[name]),
            )
            for name in users
            for other in users
        ]
    return figures


def filtering(trials):
    """Does a user get just what the true position calls for? Half end inside a fence of 300 m."""
    ours = _deliveries(trials, Privacy())
    no_margin, no_cache = _deliveries(trials, Privacy(margin=0)), _deliveries(trials, Privacy(), cache=False)
    due = ours["due"]
    return [
        Figure("precision", ours["right"] / ours["delivered"], least=1),
        Figure("recall", ours["right"] / due, least=0.99 - widening(0.99, trials)),
        Figure("entries at which a dummy had come first", ours["dummy first"], least=1),
        Figure(
            "recall among those",
            ours["right, dummy first"] / ours["dummy first"],
            least=0.99 - widening(0.99, trials),
        ),
        Figure("control, precision with no filter", ours["right"] / ours["received"], most=0.7),
        Figure("control, recall with margin 0", no_margin["right"] / due, most=0.7 + widening(0.7, trials)),
        Figure("control, recall with the cache off", no_cache["right"] / due),
        Figure(
            "control, misses with the cache off where a dummy had come first",
            no_cache["dummy first"] - no_cache["right, dummy first"],
            least=1,
        ),
    ]


def _deliveries(trials, privacy, *, cache=True):
    counts, region = Counter(), {"type": "Point", "coordinates": [TOWN.lon, TOWN.lat], "radius": FENCE}
    setup = [
        ("MC_SUB/ann", json.encode({"topic": "offers"})),
        (
            "GEOFENCE_DATA/shop",
            json.encode({"id": "door", "topic": "offers", "content": 1, "region": region}),
        ),
    ]
    for trial in range(trials):
        random, backend = Random(trial), Backend(Settings(), NullJournal())
        secret = random.randbytes(32)
        start = displaced(TOWN, random.uniform(0, tau), 2000)
        end = displaced(TOWN, random.uniform(0, tau), FENCE * sqrt(trial % 2 + random.random()))
        device, received, delivered = Device(Reporter(DeviceState(secret=secret), random), privacy), [], []
        backend.handle(setup, 0)
        for now, position in ((0, start), (300, end)):
            report, notices = device.fix(position, now)
            for _, payload in backend.handle([("GPS_DATA/ann", wire.write_report("ann", report))], now):
                received.append(now)
                notices += device.receive("offers", payload, now)
            delivered += [now] * len(notices)
            if not cache:
                device.cache.forget("offers")
        is_due = Geodesic.WGS84.Inverse(*TOWN, *end)["s12"] <= FENCE
        is_right = is_due and 300 in delivered
        is_own_far = distance(TOWN, privacy.strategy.track(secret)(start)) > 1.01 * (FENCE + report.margin)
        is_dummy_first = is_due and is_own_far and 0 in received
        counts.update(due=is_due, right=is_right, received=len(received), delivered=len(delivered))
        counts.update({"dummy first": is_dummy_first, "right, dummy first": is_dummy_first and is_right})
    return counts


def main():
    sizes = dict.fromkeys((dummies, averaging, filtering, indistinguishability), FULL)
    if recorded.TRACKS:
        sizes[recorded_dummies] = FULL // 5
    else:
        print(f"skipped: {recorded.NO_TRACKS}")
    return print_table(sizes)


if __name__ == "__main__":
    sys.exit(main())
