"""From formulas and a frame to a recipe, and the design of a fit."""

import inspect
from collections import ChainMap
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import pandas as pd

from lmmformula._messages import check_choice, check_count, some, warn
from lmmformula._typing import Scope
from lmmformula.design import frames, limits
from lmmformula.design.bools import incomplete_terms
from lmmformula.design.build import Design, learn
from lmmformula.design.columns import as_code
from lmmformula.design.compiler import Compiler
from lmmformula.design.engines import ENGINES, Terms, names_of
from lmmformula.design.factors import Factor
from lmmformula.design.further import extended, union
from lmmformula.design.inputs import add_inputs
from lmmformula.design.other_rows import SAMPLE, Trials
from lmmformula.design.reading import Reading
from lmmformula.design.recipe import Recipe, term_name
from lmmformula.design.syntax import Reader, split_random
from lmmformula.exceptions import DataWarning


def caller_names(eval_env: Scope, calls: int) -> Mapping[str, Any]:
    """The names visible so many `calls` above our caller, or `eval_env` frames further out."""
    if isinstance(eval_env, Mapping) or hasattr(eval_env, "namespace"):
        return names_of(eval_env)
    if (depth := check_count("eval_env", eval_env, -1)) == -1:
        return {}
    frame = inspect.currentframe()
    for _ in range(1 + calls + depth):
        frame = frame and frame.f_back
    if frame is None:
        raise ValueError(f"eval_env={eval_env} reaches past the outermost call.")
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def read_regressions(
    reader: Reader, formula: str, common: str | None, further: Sequence[Any], reading: Reading
) -> tuple[list[str], Terms, Terms, dict[str, Terms]]:
    """The response's factors; the components' own and shared terms; and each listed one's own.

    `further` has a formula for each listed component, whose terms are keyed by its argument.
    """
    response, own = reader.two_sided(split_random(formula)[0])
    own, shared = (own, []) if common is None else reader.split_common(own, common)
    own, shared = reading.with_cutpoints(own, shared)
    has_intercept = () in own + shared and not reading.ordered
    listed = {}
    for number, text in enumerate(further, 1):
        argument = f"component {number}'s formula"
        more = reader.further(text, argument, has_intercept)
        listed[argument] = extended(own, shared, more, argument)
    if not all(each + shared for each in listed.values() or [own]):
        raise ValueError(f"formula={formula!r} has no terms. Write at least 'y ~ 1'.")
    return response, union(own, *listed.values()), shared, listed


def from_formula(
    formula: str,
    data: Any,
    *,
    mixing: tuple[str, str | None],
    common: str | None,
    random: str | None,
    inputs: Mapping[str, Any],
    subset: Any,
    missing: str,
    engine: str,
    caller: Mapping[str, Any],
    reading: Reading,
    further: Sequence[Any] = (),
) -> tuple[Recipe, Design]:
    """`mixing` is the argument that holds the mixing weights' formula, and that formula.

    `random` is that of any random slopes. `further` has a formula for each listed component.
    """
    check_choice("engine", engine, ENGINES)
    frame = frames.Frame(data)
    reader = Reader(engine)
    response, own, shared, listed = read_regressions(reader, formula, common, further, reading)
    mixing_terms = reader.one_sided("~ 1" if mixing[1] is None else mixing[1], mixing[0])
    slopes = [] if random is None else reader.one_sided(random, "re_formula")
    terms = {"own": own, "common": shared, "mixing": mixing_terms, "random": slopes}
    names = [name for block in terms.values() for term in block for name in term]
    if repeated := set(response) & set(names):
        raise ValueError(f"The response {some(repeated)} is also a term. Take it off that side.")
    compiler = Compiler(frame, caller, ENGINES[engine].transforms)
    factors = {n: compiler.compile(n, n in reader.bare) for n in dict.fromkeys(response + names)}
    texts = {"formula": formula, "common": common, mixing[0]: mixing[1], "re_formula": random}
    texts |= dict(zip(listed, further, strict=True))
    formulas = {argument: text for argument, text in texts.items() if text is not None}
    recipe = Recipe(
        engine=engine,
        mixing_argument=mixing[0],
        formulas=formulas,
        response=response,
        terms=terms,
        factors=factors,
        context=compiler.context,
        interval=reading.interval,
        bounds=reading.numbers,
        inflate=reading.inflate,
        component_terms=list(listed.values()),
    )
    add_inputs(recipe, frame, compiler.columns, {**inputs, **reading.columns})
    table = pd.DataFrame(compiler.columns).set_axis(frame.index)
    if subset is not None:
        table = table.take(frames.select(frame.index, subset))
    computed = {n: Trials(f, table, recipe.scope) for n, f in factors.items() if not f.is_bare}
    blocks = own + shared, mixing_terms, slopes
    _check_size(table, computed, blocks)
    for trials in computed.values():
        trials.before_dropping()
    design = learn(recipe, table, missing, reading)
    if engine == "formulaic":
        for block in blocks:
            _warn_of_bools(block, factors)
    if (term := split_random(formula)[1]) and term.is_diagonal:
        _warn_of_double_bar(recipe)
    return recipe, design


def _check_size(table: pd.DataFrame, computed: dict[str, Trials], blocks: Sequence[Terms]) -> None:
    """Refuse transforms that make too many columns, before they are run on all the rows."""
    width = {name: trials.width() for name, trials in computed.items() if len(table) > SAMPLE}
    if any(w > 1 for w in width.values()):
        for block in blocks:
            widths = {term_name(term): prod(width.get(name, 1) for name in term) for term in block}
            limits.check_design(int(table.notna().all(axis=1).sum()), widths)


def _warn_of_bools(terms: Terms, factors: Mapping[str, Factor]) -> None:
    if incomplete := incomplete_terms(terms, factors):
        flag = next(name for name in incomplete[0] if factors[name].boolean)
        warn(
            f"{term_name(incomplete[0])!r} takes {flag!r} as 0 and 1, so it has no column for "
            f"False, which R and patsy would give it. Write C({as_code(flag)}) for their model, "
            f"or I(1 * {as_code(flag)}) for this one.",
            DataWarning,
        )


def _warn_of_double_bar(recipe: Recipe) -> None:
    """lme4 splits (terms || g) by term, so there the columns of one term stay correlated."""
    for term in recipe.terms["random"]:
        factors = [recipe.factors[name] for name in term]
        is_coded = any(factor.levels is not None or factor.boolean for factor in factors)
        if is_coded or recipe.column_terms["random"].count(term_name(term)) > 1:
            warn(
                f"With ||, each column of {term_name(term)!r} has an independent random effect, "
                "as in glmmTMB. lme4 reads it otherwise: it keeps the levels, or columns, of one "
                "term correlated. Write | for correlated effects, or for this model without a "
                "warning, re_formula= and re_cov='diagonal'.",
                DataWarning,
            )
            return
