"""The private names of formulaic and patsy that we use. A failure here says which has moved."""

import formulaic
import numpy as np
import patsy
from formulaic.transforms import TRANSFORMS

from lmmformula.design import engines
from lmmformula.design.engines import FORMULAIC_PRIVATE, PATSY_PRIVATE

X = np.arange(5.0)


def test_formulaic_marks_a_stateful_transform_and_takes_its_state():
    mark, keyword, state = FORMULAIC_PRIVATE["stateful"], FORMULAIC_PRIVATE["state"], {}
    assert hasattr(TRANSFORMS["center"], mark), f"formulaic no longer sets {mark}"
    TRANSFORMS["center"](X, **{keyword: state})
    assert state.get("center") == 2, f"formulaic no longer fills {keyword} as saved results have it"


def test_formulaic_leaves_terms_in_their_order():
    keyword = FORMULAIC_PRIVATE["ordering"]
    terms = formulaic.Formula(["a:b", "c"], **{keyword: "none"})
    assert list(map(str, terms)) == ["a:b", "c"], f"formulaic no longer obeys {keyword}"


def test_formulaic_wraps_the_value_of_a_factor():
    name, value = FORMULAIC_PRIVATE["wrapped"], TRANSFORMS["bs"](X, df=3)
    assert type(getattr(value, name, None)) is dict, f"formulaic's values no longer have {name}"
    assert engines.as_matrix(value).shape == (5, 3), "formulaic's splines have other fields"


def test_patsy_marks_a_stateful_transform_and_keeps_its_state_in_attributes():
    mark = PATSY_PRIVATE["stateful"]
    assert hasattr(patsy.center, mark), f"patsy no longer sets {mark}"
    centred = engines.call_stateful(patsy.center, {"_sum": np.array([10.0]), "_count": 5}, X[:1])
    assert centred[0] == -2, "patsy no longer reads the attributes that saved results hold"


def test_patsy_lists_the_names_of_an_environment():
    name, environment = PATSY_PRIVATE["namespaces"], patsy.EvalEnvironment([{"a": 1}, {"b": 2}])
    assert hasattr(environment.namespace, name), f"patsy's namespace no longer has {name}"
    assert dict(engines.names_of(environment)) == {"a": 1, "b": 2}
