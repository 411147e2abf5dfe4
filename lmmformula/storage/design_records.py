"""Recipes and designs, to and from the records of the newest format."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from lmmformula.design.build import Design
from lmmformula.design.factors import Factor
from lmmformula.design.recipe import Recipe
from lmmformula.design.relations import Relations
from lmmformula.design.response import Response

Record = dict[str, Any]

_READING = "<response>"  # among a recipe's constants, if its response has bounds


def fields_of(value: Any) -> Record:
    """Of a dataclass whose fields have the names of its keys. `schema` notices if one changes."""
    return {field.name: getattr(value, field.name) for field in fields(value)}


def write_recipe(recipe: Recipe) -> Record:
    reading = {"interval": recipe.interval, "bounds": recipe.bounds}
    return {
        "engine": recipe.engine,
        "formulas": recipe.formulas,
        "response": recipe.response,
        "terms": recipe.terms,
        "factors": [fields_of(factor) for factor in recipe.factors.values()],
        "context": recipe.context | ({_READING: reading} if any(reading.values()) else {}),
        "inputs": recipe.inputs,
        "mixing_argument": recipe.mixing_argument,
        "series_names": recipe.series_names,
        "kinds": recipe.kinds,
        "types": recipe.types,
        "names": recipe.names,
        "column_terms": recipe.column_terms,
        "inflate": recipe.inflate,
        "counts": recipe.counts,
        "weight_scaling": recipe.weight_scaling,
        "levels": recipe.levels,
        "component_terms": recipe.component_terms,
        "component_names": recipe.component_names,
        "outer_levels": recipe.outer_levels,
        "spatial_metric": recipe.spatial_metric,
    }


def read_recipe(record: Record, supplied: Mapping[str, Any]) -> Recipe:
    """`supplied` holds objects to use in place of the saved copies of the user's own."""
    context = dict(record["context"])
    reading = context.pop(_READING, {})
    return Recipe(
        engine=record["engine"],
        formulas=record["formulas"],
        response=record["response"],
        terms={"random": []} | record["terms"],
        factors={factor["name"]: Factor(**factor) for factor in record["factors"]},
        context={name: supplied.get(name, kept) for name, kept in context.items()},
        inputs=record["inputs"],
        mixing_argument=record["mixing_argument"],
        series_names=record["series_names"],
        kinds=record["kinds"],
        types=record["types"],
        names={"random": []} | record["names"],
        column_terms={"random": []} | record["column_terms"],
        inflate=record["inflate"],
        counts=record["counts"],
        weight_scaling=record["weight_scaling"],
        levels=record["levels"],
        component_terms=record["component_terms"],
        component_names=record["component_names"],
        outer_levels=record["outer_levels"],
        spatial_metric=record["spatial_metric"],
        interval=reading.get("interval", False),
        bounds=reading.get("bounds", {}),
    )


def write_relations(relations: Relations) -> Record:
    return fields_of(relations) | {"names": list(relations.names), "labels": list(relations.labels)}


def read_relations(record: Record) -> Relations:
    by_level: Record = {key: tuple(record[key]) for key in ("names", "labels")}
    return Relations(**record | by_level)


def write_design(design: Design) -> Record:
    return {
        "y": design.response.y,
        "trials": design.response.trials,
        "x": design.x,
        "z": design.z,
        "offset": design.offset,
        "codes": design.codes,
        "labels": design.labels,
        "w": design.w,
        "weights": design.weights,
        "group_weights": design.group_weights,
        "response": design.response.bounds,
        "table": design.table.reset_index(drop=True),
        "keep": design.keep,
        "full_index": design.full_index,
    }


def read_design(record: Record, relations: Relations | None) -> Design:
    return Design(
        response=Response(y=record["y"], trials=record["trials"], **record["response"]),
        x=record["x"],
        z=record["x"][:, :0] if record["z"] is None else record["z"],
        offset=record["offset"],
        codes=record["codes"],
        labels=record["labels"],
        w=record["w"],
        weights=record["weights"],
        group_weights=record["group_weights"],
        table=record["table"].set_axis(record["full_index"]),
        keep=record["keep"],
        full_index=record["full_index"],
        relations=relations,
    )
