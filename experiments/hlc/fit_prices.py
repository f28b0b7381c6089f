"""Choose the `Prices` of the optimised rule for their likeness to NAL-NL2.

    python -m experiments.hlc.fit_prices

Each audiogram is also predicted with prices that were chosen on the other four.
"""

import numpy as np
from scipy.optimize import least_squares

from experiments.common import print_table
from experiments.hlc.targets import nal_nl2
from jaxhear.models.hlc.optimised import Prices, optimise_gains


def errors(logs: np.ndarray, names: list[str]) -> np.ndarray:
    prices, cases = Prices(*np.float32(np.exp(logs))), [nal_nl2()[name] for name in names]
    return np.ravel([(optimise_gains(ear, prices)[:3] - target)[:, :-1] for ear, target in cases])


def chosen(names: list[str]) -> np.ndarray:
    return least_squares(errors, np.log(Prices()), args=(names,), diff_step=1e-3, max_nfev=15).x


def main() -> None:
    names, rows = list(nal_nl2()), []
    for name in names:
        both = np.log(Prices()), chosen([other for other in names if other != name])
        rows.append([name, *(np.sqrt(np.mean(errors(logs, [name]) ** 2)) for logs in both)])
    print_table(["audiogram", "dB RMS with the defaults", "held out"], rows, 1)
    print(Prices(*np.exp(chosen(names)).round(5).tolist()))


if __name__ == "__main__":
    main()
