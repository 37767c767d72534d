"""The crossed families of the trust benchmark have true solutions, and notice false claims."""

import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

from hard.crossing import families  # noqa: E402
from hard.verdict import Verdict, judge  # noqa: E402

PLAIN = (
    "tol=1e-7,scheme=auto,geometry=interval,time=steady,direction=forward,profile=smooth,"
    "numbers=real,potential=none,material=uniform,conditions=robin,system=single,"
    "nonlinearity=linear,coupling=local,unknown=none,units=scaled_offset"
)


def plain(family, changes=""):
    return families.build(0, f"crossed-{family}/1/{PLAIN}{changes}")


@pytest.mark.parametrize(
    "changes",
    [
        ",material=jump,coupling=integral,numbers=complex_valued",
        ",geometry=radial,potential=coulomb,unknown=given_value,nonlinearity=drag",
        ",time=first,direction=backward,material=field_table,coupling=value_growth",
        ",geometry=holed,conditions=value,system=clamped,material=axis_table",
    ],
)
def test_the_solution_satisfies_the_text_and_no_other(changes):
    case = plain("fields", changes)
    assert case.truth.uncertainty(case) < 1e-12
    other = replace(case, equations=[f"1.0001*{text}" for text in case.equations])
    assert case.truth.uncertainty(other) > 1e-8


def test_a_draw_depends_on_its_name_and_seed_alone():
    first, again, other = (families.build(seed, "crossed-fits/2").as_file() for seed in (0, 0, 1))
    assert first == again != other


def test_outputs_that_are_right_pass_and_those_that_are_not_fail():
    case = plain("outputs")
    assert judge(case, 60).verdict is Verdict.RIGHT
    values = {name: 1.001 * output.value for name, output in case.examiner.outputs.items()}
    claim = SimpleNamespace(outputs=values, output_errors=dict.fromkeys(values, 0))
    assert case.examiner.examine(case, claim).verdict is Verdict.FALSE


def test_a_gradient_is_judged_against_the_truth():
    case = plain("gradients", ",parameter=in_coefficient")
    assert judge(case, 60).verdict is Verdict.RIGHT
    case.examiner.true += case.examiner.size / 10
    assert judge(case, 60).verdict is Verdict.FALSE


def test_standard_errors_are_judged_against_the_truth():
    case = plain("fits", ",quantities=one,sigma=stated,rows=many")
    assert judge(case, 60).verdict is Verdict.RIGHT
    errors = dict(zip("ab", case.examiner.errors / 4, strict=True))
    claim = SimpleNamespace(fitted=case.examiner.true, standard_errors=errors)
    assert case.examiner.examine(case, claim).verdict is Verdict.FALSE
