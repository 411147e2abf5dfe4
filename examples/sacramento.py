"""Real home sales in Sacramento, clustered by zip code: a fit, its summary and predictions."""

import pandas as pd

from lmmformula import LatentMixture, datasets

data = datasets.load_sacramento()
model = LatentMixture.from_formula(
    "price ~ np.log(sqft)", data, groups="zip", family="lognormal", n_components=range(1, 7)
)
results = model.fit()
print(results.summary())

homes = pd.DataFrame({"sqft": 1500, "zip": ["z95823", "z95831", "a new zip code"]}).set_index("zip")
print("\nThe price of a home of 1,500 square feet:")
table = results.predict_quantile([0.1, 0.5, 0.9], homes).assign(mean=results.predict(homes))
print(table.round(-3).astype(int).to_string())
