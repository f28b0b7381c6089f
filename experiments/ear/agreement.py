"""How near HASPI and HASQI come to pyclarity's on held-out cases, and how near it comes to itself.

pyclarity takes about half an hour, once: its answers are kept in the temporary folder.
"""

import numpy as np

from experiments.common import print_table
from experiments.ear.cases import Case, by_pyclarity, cases
from jaxhear.ear import haspi, hasqi

REPEATED = 42
HEADER = [f"{index} {what}" for index in ("HASPI", "HASQI") for what in ("mean", "99 %", "most")]


def ours(case: Case) -> list[float]:
    return [float(index(*case[:4])) for index in (haspi, hasqi)]


def sizes(differences: np.ndarray) -> list[float]:
    columns = np.abs(differences).T
    return [value for x in columns for value in (x.mean(), np.percentile(x, 99), x.max())]


def main() -> None:
    held_out = list(cases())
    theirs = np.array([by_pyclarity(case) for case in held_out])
    errors = np.array([ours(case) for case in held_out]) - theirs
    seconds = np.array([len(case.clean) / case.rate for case in held_out])
    groups = {
        "all": seconds > 0,
        "1 s": seconds == 1,
        "2 to 10 s": seconds > 1,
        "HASPI from 0.1 to 0.9": np.abs(theirs[:, 0] - 0.5) < 0.4,
    }
    rows = [[f"jaxhear, {name}", int(x.sum()), *sizes(errors[x])] for name, x in groups.items()]
    reseeded = np.array([by_pyclarity(case, seed=1) for case in held_out[:REPEATED]])
    rows.append(["pyclarity with another seed", REPEATED, *sizes(reseeded - theirs[:REPEATED])])
    print_table(["difference from pyclarity", "cases", *HEADER], rows, 4)
    print("The mean signed differences are", errors.mean(axis=0).round(4))


if __name__ == "__main__":
    main()
