from jaxhear import Audiogram, BinauralAid, Ears, FeedbackLoop, FilterBank, HearingAid
from jaxhear.aid import Programme
from jaxhear.scenes.paths import synthetic_path
from tests.contract.case import Case, noise


def whole_aid_in_its_loop():
    aid = HearingAid(Audiogram([400, 2500], [25, 50]), 8000, microphones=2)
    return FeedbackLoop(aid, synthetic_path(8000)[:, None] * [1.0, 0.6])


def binaural_aid_in_its_loops():
    ears = Ears(Audiogram([400, 2500], [25, 50]), Audiogram([400, 2500], [35, 40]))
    aid = BinauralAid(ears, 8000, microphones=(2, 1), limit=65.0)
    return FeedbackLoop(aid, synthetic_path(8000)[:, None] * [1.0, 0.6, 0.8])


def powers(rng, steps):
    return 1e-4 * rng.exponential(size=(steps, 2, 65)) * rng.lognormal(size=(steps, 1, 1))


CASES = {
    "Programme": Case(lambda: Programme(FilterBank(4000, hop=0.008, delay=0.016)), powers),
    "HearingAid": Case(whole_aid_in_its_loop, noise(32, 2, scale=0.02)),
    "BinauralAid": Case(binaural_aid_in_its_loops, noise(32, 3, scale=0.02)),
}
