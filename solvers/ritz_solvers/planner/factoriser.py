"""Predicts what a complete factorisation will cost, chooses its form, and carries it out."""

from dataclasses import replace

from ritz_solvers import direct, footprint
from ritz_solvers.direct import Analysis, Ordering, ScaledMatrix
from ritz_solvers.memory import ANALYSIS, Memory, SetUp, Survey
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.planner import costs
from ritz_solvers.preconditioners import Complete, SetupError
from ritz_solvers.recipes import DIRECT, Choice, Forecast, Recipe
from ritz_solvers.stepwise import Stepwise, spanning, timed

# What nested dissection is expected to leave of minimum degree's multiplications and entries.
_DISSECTED_WORK, _DISSECTED_ENTRIES = 0.4, 0.65

# The precision is chosen for so many columns, each of which takes so many solves in single.
_HORIZON, _STEPS_IN_SINGLE = 100, 3

# Single precision is not worth its risk for less of a saving, in seconds.
_LEAST_SAVING = 0.05


def surveyed(A: CsrOperator, memory: Memory, *, symmetric: bool = True) -> Stepwise[Survey]:
    """Scale the matrix, and take the analysis of its pattern or else a quick ordering."""
    if symmetric and memory.survey:
        return memory.survey
    work = timed(_survey(A, memory, symmetric))
    survey, seconds = yield from memory.claimed(footprint.surveying(A), "lu", work)
    survey = replace(survey, seconds=seconds)
    memory.survey = survey if symmetric else None
    return survey


def forecast(A: CsrOperator, survey: Survey, room: int, *, exact: bool = False) -> Forecast:
    """In the precision that is quicker, or that fits. `exact` prefers double for its own sake."""
    double, single = (_forecast(A, survey, single=single) for single in (False, True))
    if not survey.scaled.fits_single:
        return double
    if not fits(A, double, room):
        return single

    def seconds(each: Forecast) -> float:
        return each.seconds + _HORIZON * each.batched_seconds

    return single if not exact and seconds(single) < seconds(double) - _LEAST_SAVING else double


def fits(A: Operator, expected: Forecast, room: int) -> bool:
    return expected.nbytes + footprint.refining(A, 1) <= room


def factorised(
    A: CsrOperator, memory: Memory, *, exact: bool, renewal: bool = False, symmetric: bool = True
) -> SetUp:
    """Its memory is claimed before the numeric work. Single precision may give way to double.

    A `renewal` of factors that were too inexact is in double precision, or else is refused.
    """
    survey = yield from spanning(surveyed(A, memory, symmetric=symmetric), 0.0, 0.05)
    try:
        expected = forecast(A, survey, memory.room, exact=exact)
        # With under half of what is expected it is hopeless, and METIS takes less than that.
        share = 0.05 + 0.9 * expected.analysis_seconds / expected.seconds
        work = timed(spanning(_analysed(A, survey), 0.05, share))
        analysis, seconds = yield from memory.claimed(expected.nbytes // 2, "lu", work)
        choices = [
            Choice(
                name="analysis",
                detail=survey.origin or analysis.ordering,
                predicted_seconds=costs.survey_seconds(A) + expected.analysis_seconds,
                measured_seconds=survey.seconds + seconds,
            )
        ]
        survey = memory.survey = replace(survey, layout=analysis)
        if symmetric and memory.analysis is not analysis:
            memory.keep_analysis(analysis)
        expected = forecast(A, survey, memory.room, exact=exact)
        expected = _forecast(A, survey, single=False) if renewal else expected
        M = yield from spanning(_attempt(A, memory, survey, expected, choices), share, 1.0)
        if M is None and expected.single:
            expected = _forecast(A, survey, single=False)
            M = yield from spanning(_attempt(A, memory, survey, expected, choices), share, 1.0)
    finally:
        memory.survey = None
    if M is None:
        raise SetupError("lu overflows for this matrix")
    return M, choices


def passed_over(A: Operator, expected: Forecast, why: str) -> Choice:
    return Choice(
        name="lu",
        outcome="passed over",
        detail=why,
        predicted_seconds=expected.seconds,
        predicted_column_seconds=expected.lone_seconds,
        predicted_bytes=_peak_bytes(A, expected),
    )


def _peak_bytes(A: Operator, expected: Forecast) -> int:
    recipe = Recipe(preconditioner="lu", method=DIRECT, lanes=footprint.direct_lanes(A))
    return footprint.peak(A, expected.nbytes, recipe)


def _survey(A: CsrOperator, memory: Memory, symmetric: bool) -> Stepwise[Survey]:
    try:
        scaled = yield from spanning(direct.scale(A.to_scipy(), symmetric=symmetric), 0.0, 0.3)
    except direct.SingularError:
        raise SetupError("the matrix's pattern makes it singular") from None
    holder = memory if memory.analysis else memory.relative(ANALYSIS, guess=True)
    if holder and holder.analysis and holder.analysis.pattern_key == scaled.pattern_key:
        return Survey(scaled, holder.analysis, "reused")
    return Survey(scaled, (yield from spanning(direct.minimum_degree(scaled), 0.3, 1.0)))


def _analysed(A: CsrOperator, survey: Survey) -> Stepwise[Analysis]:
    layout = survey.layout
    if isinstance(layout, Analysis):
        return layout
    if _is_worth_dissecting(A, survey.scaled, layout):
        layout = yield from spanning(direct.dissect(layout), 0.0, 0.95)
    return (yield from spanning(direct.analyse(survey.scaled, layout), 0.95, 1.0))


def _attempt(
    A: CsrOperator, memory: Memory, survey: Survey, expected: Forecast, choices: list[Choice]
) -> Stepwise[Complete | None]:
    """One numeric factorisation, which is added to the choices. None if its precision fails."""
    assert isinstance(survey.layout, Analysis)
    layout = survey.layout

    def numeric() -> Stepwise[direct.Factorisation | str]:
        try:
            return (yield from direct.factorise(survey.scaled, layout, single=expected.single))
        except direct.PrecisionError as error:
            return str(error)

    work = memory.claimed(expected.nbytes + footprint.refining(A, 1), "lu", timed(numeric()))
    factors, seconds = yield from work
    precision = f"{'single' if expected.single else 'double'} precision"
    choice = Choice(
        name="lu",
        predicted_seconds=expected.numeric_seconds,
        measured_seconds=seconds,
        predicted_column_seconds=expected.lone_seconds,
        predicted_bytes=_peak_bytes(A, expected),
    )
    if isinstance(factors, str):
        choices.append(replace(choice, outcome="dropped", detail=f"{precision}: {factors}"))
        return None
    choices.append(replace(choice, detail=f"{factors.kind} in {precision}"))
    return Complete(factors)


def _triangles(scaled: ScaledMatrix) -> int:
    return 1 if scaled.symmetry else 2


def _is_worth_dissecting(A: CsrOperator, scaled: ScaledMatrix, ordering: Ordering) -> bool:
    work = _triangles(scaled) * (1 - _DISSECTED_WORK)
    saved = costs.factorisation_seconds(A, ordering, work, single=False)
    return saved > costs.dissection_seconds(ordering)


def _forecast(A: CsrOperator, survey: Survey, *, single: bool) -> Forecast:
    layout, triangles = survey.layout, _triangles(survey.scaled)
    analysis, work, entries = 0.0, float(triangles), layout.entries
    if isinstance(layout, Ordering):
        analysis = costs.survey_seconds(A) / 4
        if _is_worth_dissecting(A, survey.scaled, layout):
            analysis += costs.dissection_seconds(layout)
            work, entries = work * _DISSECTED_WORK, int(entries * _DISSECTED_ENTRIES)
    lone, batched = (
        costs.refinement_seconds(A, 2 * entries, single=single, lanes=lanes)
        * (_STEPS_IN_SINGLE if single else 1)
        + costs.column_seconds(A, direct=True)
        for lanes in (1, footprint.direct_lanes(A))
    )
    values = triangles * entries * A.dtype.itemsize // (2 if single else 1)
    indices = 3 * layout.nbytes if isinstance(layout, Analysis) else 100 * A.n
    return Forecast(
        single=single,
        analysis_seconds=analysis,
        numeric_seconds=costs.factorisation_seconds(A, layout, work, single=single),
        lone_seconds=lone,
        batched_seconds=batched,
        nbytes=values + indices + 8 * A.n * A.dtype.itemsize,
    )
