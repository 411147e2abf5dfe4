"""The real data sets that the benchmarks use, and the models fitted to them."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from lmmformula import GlobalMixture, LatentMixture, datasets


class Case(NamedTuple):
    file: str
    formula: str
    groups: str
    dirichlet: str = "~ 1"
    family: str = "gaussian"

    def latent(self, data: pd.DataFrame) -> LatentMixture:
        options = {"groups": self.groups, "dirichlet": self.dirichlet, "family": self.family}
        return LatentMixture.from_formula(self.formula, data, **options)

    def pooled(self, data: pd.DataFrame) -> GlobalMixture:
        return GlobalMixture.from_formula(self.formula, data, family=self.family)


CASES = {
    "Sacramento": Case("sacramento.csv", "np.log(price) ~ np.log(sqft)", "zip"),
    "wages": Case("wages.csv", "log_wage ~ exper + school", "person"),
    "Ames": Case("ames.csv", "np.log(price) ~ np.log(area) + built", "neighborhood"),
    "Tokyo": Case("tokyo_land.csv", "np.log(price) ~ far + walk", "station", "~ T_std"),
    "doctor visits": Case("doctor_visits.csv", "visits ~ age + female", "person", family="poisson"),
}


def available(folder: Path) -> dict[str, tuple[Case, pd.DataFrame]]:
    found = {"Sacramento": (CASES["Sacramento"], datasets.load_sacramento())}
    for name, case in CASES.items():
        if (folder / case.file).exists():
            found[name] = case, pd.read_csv(folder / case.file)
        elif name not in found:
            print(f"{case.file} is not in {folder}, so {name} is left out.")
    return found
