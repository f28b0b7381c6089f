from examples import gallery
from tests.contract.case import Case, noise

CASES = {
    "Volatile": Case(lambda: gallery.Volatile(0.05, iterations=2), noise()),
    "SwitchingOrder": Case(lambda: gallery.SwitchingOrder(0.9, iterations=2), noise()),
}
