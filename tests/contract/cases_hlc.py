from jaxhear import Audiogram, Compensator
from jaxhear.ear import Cochlea, LossSimulator
from jaxhear.models import hlc
from tests.contract.case import Case, noise


def gain_filter():
    return hlc.GainFilter(hlc.ZurekDeslogeLoss([30.0, 60.0]))


def preferences(*shape):
    level, gain = noise(*shape, mean=60, scale=9), noise(*shape, mean=20, scale=5)
    return lambda rng, steps: hlc.Preference(level(rng, steps), gain(rng, steps))


def loud():
    return Compensator(Audiogram([400, 2500], [25, 70]), 8000, limit=95.0)


def to_taste():
    return Compensator(Audiogram([400, 2500], [25, 70]), 8000, rule="camfit").adjusted(
        2.0, -1.0, 0.1
    )


def nal_r():
    """At the formula's own frequencies, the interpolated audiogram would have a kink."""
    n3 = Audiogram.standard("N3")
    return Compensator.nal_r(Audiogram(1.01 * n3.frequencies, n3.levels), 8000)


def cochlear():
    """At the frequencies of its tables, the ear's interpolated gain would have a kink."""
    return hlc.GainFilter(Cochlea(Audiogram([400, 2500], [25, 85]), frequencies=[550, 2100]))


def impaired():
    return LossSimulator(Audiogram([400, 2500], [25, 70]), 8000)


CASES = {
    "GainFilter": Case(gain_filter, noise(2, mean=50, scale=10)),
    "Cochlea": Case(cochlear, noise(2, mean=50, scale=10)),
    "LossSimulator": Case(impaired, noise(32, scale=0.05)),
    "PreferenceModel": Case(lambda: hlc.PreferenceModel(gain_filter()), preferences(2)),
    "OnlineEM": Case(lambda: hlc.OnlineEM(iterations=2), preferences()),
    "Compensator": Case(loud, noise(32, scale=0.05)),
    "Adjusted": Case(to_taste, noise(32, scale=0.05)),
    "NALR": Case(nal_r, noise(32, scale=0.2)),
}
