from jaxhear import Gaussian
from jaxhear.models.tvar import TVAR, TVAREnhancer
from tests.contract.case import Case, noise


def drifting_with_bias():
    return TVAR(1, drift=0.01, bias=Gaussian(0.2, 1.0), iterations=2)


def enhancer():
    return TVAREnhancer(1000, noise_window=0.3)


CASES = {
    "TVAR": Case(drifting_with_bias, noise(mean=0.5)),
    "TVAREnhancer": Case(enhancer, noise(72)),
}
