"""A simulated wage panel: workers move between three wage regimes, each at their own rates."""

import numpy as np
import pandas as pd

from lmmformula import GlobalMixture, LatentMixture, RandomIntercept, compare

rng, workers, years = np.random.default_rng(0), 400, 8
school = rng.integers(8, 18, workers)
alpha = np.exp(-1.2 + np.outer(school - 12, [-0.2, 0.0, 0.2]))
regime = np.concatenate([rng.choice(3, years, p=rng.dirichlet(row)) for row in alpha])
panel = pd.DataFrame(
    {
        "person": np.repeat(np.arange(workers), years),
        "school": np.repeat(school, years),
        "exper": np.tile(np.arange(years), workers) + np.repeat(rng.integers(0, 6, workers), years),
        "union": rng.random(workers * years) < 0.25,
    }
)
level, growth, spread = np.array([[0.8, 0.02, 0.45], [1.4, 0.05, 0.15], [1.9, 0.07, 0.2]])[regime].T
panel["log_wage"] = rng.normal(level + growth * panel["exper"] + 0.1 * panel["union"], spread)
test = panel.iloc[::5]
train = panel.drop(test.index)

shared = {"common": "~ union", "n_components": range(1, 5)}
results = LatentMixture.from_formula(
    "log_wage ~ exper", train, groups="person", dirichlet="~ I(school - 12)", **shared
).fit(cov_type="cluster")
print("Simulated data.", results.summary(), sep="\n")

print("\nIs the return to experience the same in the two lowest regimes?")
print(results.t_test("comp1.exper = comp2.exper"))
print("\nSchooling acts on the mean through the weights alone.")
print(results.get_margeff().summary())

others = {
    "global": GlobalMixture.from_formula(
        "log_wage ~ exper", train, concomitant="~ school", **shared
    ),
    "random intercept": RandomIntercept.from_formula(
        "log_wage ~ exper + union + school", train, groups="person"
    ),
}
fits = {"latent": results} | {name: model.fit() for name, model in others.items()}
print("\n" + compare(fits, newdata=test).round(3).to_string())
