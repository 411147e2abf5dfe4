"""Simulated doctor visits: each person has ordinary years and years of illness."""

import numpy as np
import pandas as pd

from lmmformula import LatentMixture, compare

rng, people, years = np.random.default_rng(0), 800, 5
person = np.repeat(np.arange(people), years)
ill = rng.random(len(person)) < rng.beta(0.4, 1.4, people)[person]
data = pd.DataFrame(
    {
        "person": person,
        "age": rng.integers(25, 60, people)[person] + np.tile(np.arange(years), people),
        "insured_years": rng.choice([0.5, 1.0], len(person), p=[0.1, 0.9]),
    }
)
rate = np.exp(np.where(ill, 1.8 + 0.012 * data["age"], -1.0 + 0.025 * data["age"]))
data["visits"] = rng.poisson(rate * data["insured_years"])

options = {"groups": "person", "exposure": "insured_years"}
results = LatentMixture.from_formula(
    "visits ~ age", data, family="poisson", n_components=range(1, 4), **options
).fit()
print("Simulated data.", results.summary(), sep="\n")

next_year = (
    data.groupby("person").last().head(4).assign(age=lambda d: d["age"] + 1, insured_years=1)
)
print("\nThe chance of no more than 0, 2 and 10 visits next year:")
print(results.predict_cdf([0, 2, 10], next_year).round(3).to_string())

negbin = LatentMixture.from_formula(
    "visits ~ age", data, family="negbin", n_components=1, **options
)
print(
    "\n"
    + compare({"Poisson mixture": results, "negative binomial": negbin.fit()}).round(1).to_string()
)
