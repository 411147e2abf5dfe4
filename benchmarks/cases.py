"""The real data sets that the benchmarks use, and the models fitted to them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmformula import GlobalMixture, LatentMixture, datasets


class Case(NamedTuple):
    file: str
    formula: str
    groups: str
    dirichlet: str = "~ 1"
    family: str = "gaussian"
    bic: float = np.nan  # the lowest that long searches by an earlier algorithm had found

    def latent(self, data: pd.DataFrame, **options: object) -> LatentMixture:
        options |= {"groups": self.groups, "dirichlet": self.dirichlet, "family": self.family}
        return LatentMixture.from_formula(self.formula, data, **options)

    def pooled(self, data: pd.DataFrame) -> GlobalMixture:
        return GlobalMixture.from_formula(self.formula, data, family=self.family)


CASES = {
    "Sacramento": Case("sacramento.csv", "np.log(price) ~ np.log(sqft)", "zip", bic=401.019),
    "wages": Case("wages.csv", "log_wage ~ exper + school", "person", bic=2582.676),
    "Ames": Case("ames.csv", "np.log(price) ~ np.log(area) + built", "neighborhood", bic=-2127.189),
    "Tokyo": Case(
        "tokyo_land.csv", "np.log(price) ~ far + walk", "station", "~ T_std", bic=5495.618
    ),
    "schools": Case("hsb.csv", "mAch ~ ses + minrty", "school", "~ sector", bic=45675.293),
    "state output": Case(
        "produc.csv",
        "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp",
        "state",
        bic=-3040.834,
    ),
    "cigarettes": Case(
        "cigar.csv", "np.log(sales) ~ np.log(price/cpi) + np.log(ndi/cpi)", "state", bic=-3191.404
    ),
    "PSID": Case(
        "psid.csv",
        "np.log(wage) ~ experience + I(experience**2) + education + union",
        "id",
        bic=-593.123,
    ),
    "sleep": Case("sleep.csv", "Reaction ~ Days", "Subject", bic=1795.61),
    "seizures": Case("epil.csv", "y ~ lbase + trt", "subject", family="poisson", bic=1303.714),
    "aggression": Case("verbagg.csv", "r2 ~ btype + situ", "id", family="binomial"),
}


def available(folder: Path) -> dict[str, tuple[Case, pd.DataFrame]]:
    found = {"Sacramento": (CASES["Sacramento"], datasets.load_sacramento())}
    for name, case in CASES.items():
        if (folder / case.file).exists():
            found[name] = case, pd.read_csv(folder / case.file)
        elif name not in found:
            print(f"{case.file} is not in {folder}, so {name} is left out.")
    return found
