import jaxhear
from tests.contract.case import Case, noise


def two_sources():
    return jaxhear.ARKalman([[1.2, -0.6, 0.1], [-0.5, 0.2, 0.0]], [1.0, 0.5], 0.2)


CASES = {"ARKalman": Case(two_sources, noise())}
