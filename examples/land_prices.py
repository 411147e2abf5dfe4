"""Land prices by nearest station: the application in Sugasawa, Kobayashi and Kawakubo.

    python examples/land_prices.py [CSV]

It fits price on floor area ratio and walking time, and then the paper's fuller model, which adds
distance and prefecture, and draws the paper's figures. Without a file the data are simulated.
A file needs the columns price, far, walk, station and T_std, and for the fuller model,
dist_tokyo_km and prefecture.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import spreadsheet

from lmmformula import GlobalMixture, LatentMixture, compare, datasets

NUMERIC, LABELS = ["price", "far", "walk", "T_std"], ["station"]
SITE = {"far": 100, "walk": 600}


def stations_by_size(data: pd.DataFrame) -> pd.Index:
    return data.dropna()["station"].value_counts().sort_index().sort_values(kind="stable").index


def first_model(data: pd.DataFrame, n_components: range) -> None:
    results = LatentMixture.from_formula(
        "price ~ far + walk",
        groups="station",
        dirichlet="~ T_std",
        data=data,
        n_components=n_components,
    ).fit()
    print(results.summary())
    sites = pd.DataFrame(SITE, stations_by_size(data)[-5:])
    print("\nPosterior weights of the five largest stations:")
    print(results.posterior_pi.loc[sites.index].round(3).to_string())
    print("\nQuantiles of price there, at a floor area ratio of 100 and a 600-second walk:")
    print(results.predict_quantile([0.1, 0.5, 0.9], sites).round(2).to_string())


def histograms(data: pd.DataFrame):
    import matplotlib.pyplot as plt

    fig, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    sizes, top = data["station"].value_counts(), data["price"].quantile(0.95)
    axes[0].hist(sizes, np.arange(sizes.max() + 1) + 0.5, color="#0072B2")
    axes[0].set(xlabel="sites near the station", ylabel="stations")
    axes[1].hist(data["price"][data["price"] <= top], 50, color="#0072B2")
    axes[1].set(xlabel="price (100,000 yen per m²), without the top 5%", ylabel="sites")
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return fig


def papers_application(data: pd.DataFrame, n_components: range, output: Path) -> None:
    formula = "price ~ far + walk + dist_tokyo_km + C(prefecture)"
    latent = LatentMixture.from_formula(
        formula, data, groups="station", dirichlet="~ T_std", n_components=n_components
    ).fit()
    pooled = GlobalMixture.from_formula(formula, data.dropna(), n_components=n_components).fit()
    print(f"\n\nThe paper's model: {formula}\n\n{latent.summary()}\n")
    print(compare({"LMR": latent, "GM": pooled}).round(2).to_string())
    by_size = stations_by_size(data)
    small = by_size[np.linspace(0, len(by_size) // 4, 6).astype(int)].unique()
    figures = {"histograms": histograms(data), "selection": latent.plot_selection()}
    for name, stations in {"small_stations": small, "large_stations": by_size[-6:]}.items():
        figures[name] = latent.plot_density(stations, at=SITE, others={"GM": pooled})
    output.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(output / f"{name}.png", dpi=130)
    print(f"\nThe figures are in {output}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", nargs="?", type=Path, help="by default, simulated data")
    parser.add_argument("--encoding", help="needed only if it is not Unicode or Shift-JIS")
    parser.add_argument("--decimal", choices=[".", ","], help="needed only if it is ambiguous")
    parser.add_argument("--max-components", type=int, default=8)
    parser.add_argument("--brief", action="store_true", help="fit the first model only")
    parser.add_argument("--output", type=Path, default=Path("output/land_prices"))
    arguments = parser.parse_args()
    sys.stdout.reconfigure(errors="backslashreplace")  # for consoles without Japanese
    n_components = range(1, arguments.max_components + 1)

    def read(numeric: list[str], labels: list[str]) -> pd.DataFrame:
        if arguments.csv is None:
            return datasets.simulate_land_prices()
        return spreadsheet.read(
            arguments.csv, numeric, labels, arguments.encoding, arguments.decimal
        )

    print("Simulated data.\n" * (arguments.csv is None), end="")
    try:
        first_model(read(NUMERIC, LABELS), n_components)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    if not arguments.brief:
        try:
            data = read([*NUMERIC, "dist_tokyo_km"], [*LABELS, "prefecture"])
            papers_application(data, n_components, arguments.output)
        except (ImportError, ValueError) as error:
            print(f"\nThe paper's application stops here. {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
