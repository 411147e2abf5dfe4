"""Write the saved files for the current format, from simulated data. Run it once for a new format.

It refuses to replace files that exist: they stand for what a release wrote.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np  # noqa: F401  (the formulas use it)

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from conftest import clustered  # noqa: E402
from test_storage import MODELS  # noqa: E402

from lmmformula.storage.archive import FORMAT  # noqa: E402

data = clustered(m=12, n=15).assign(g=lambda d: "駅" + d.g.astype(str))
new = data.iloc[[0, 40, 170]].assign(g=["駅0", "駅2", "new"])
expected = {"newdata": new.to_dict("list")}
for name, (model, options) in MODELS.items():
    formula = "y ~ center(x) + C(kind) + bs(z, df=3) + I(np.exp(x / 4))"
    results = model.from_formula(formula, data, **options).fit()
    expected[name] = {
        "llf": results.llf,
        "bic": results.bic,
        "params": results.params.to_numpy().tolist(),
        "log_score": results.log_score(new).tolist(),
        "resid": results.resid[:5].tolist(),
    } | ({"bse": results.bse.tolist()} if name != "local" else {})
    with (HERE / f"{name}-{FORMAT}.lmm").open("xb") as file:
        results.save(file)
    results.remove_data()
    (HERE / f"{name}-{FORMAT}-without-data.pickle").write_bytes(pickle.dumps(results, protocol=4))
(HERE / f"expected-{FORMAT}.json").write_text(json.dumps(expected) + "\n")
