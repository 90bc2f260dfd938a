"""Predicts what a complete factorisation will cost, chooses its form, and carries it out."""

from dataclasses import replace

from ritz_solvers import direct
from ritz_solvers.base.stepwise import Stepwise, spanning, timed
from ritz_solvers.direct import Analysis, Ordering, ScaledMatrix
from ritz_solvers.krylov.config import DIRECT, SolverConfig
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.planner.cache.forecast import LuForecast, Preprocessed
from ritz_solvers.planner.cache.matrix import MatrixCache, SetUp
from ritz_solvers.planner.cache.plans import Choice
from ritz_solvers.planner.cache.slots import ANALYSIS
from ritz_solvers.planner.model import costs, footprint
from ritz_solvers.preconditioners import LU, PRECONDITIONERS, CompleteLu, SetupError

# What nested dissection is expected to leave of minimum degree's multiplications and entries.
_DISSECTED_WORK, _DISSECTED_ENTRIES = 0.3, 0.6

# The ordering and the precision are chosen for so many columns, each of so many solves in single.
_HORIZON, _STEPS_IN_SINGLE = 100, 3

# Single precision is not worth its risk for less of a saving, in seconds.
_LEAST_SAVING = 0.05


def preprocess(
    A: CsrOperator, cache: MatrixCache, *, symmetric: bool = True
) -> Stepwise[Preprocessed]:
    """Scale the matrix, and take the analysis of its pattern or else a quick ordering."""
    if symmetric and cache.preprocessed:
        return cache.preprocessed
    work = timed(_preprocess(A, cache, symmetric))
    preprocessed, seconds = yield from cache.claimed(PRECONDITIONERS[LU].peak_bytes(A), LU, work)
    preprocessed = replace(preprocessed, seconds=seconds)
    cache.preprocessed = preprocessed if symmetric else None
    return preprocessed


def forecast(
    A: CsrOperator, preprocessed: Preprocessed, room: int, *, exact: bool = False
) -> LuForecast:
    """Predict the cost, in the precision that is quicker or that fits. `exact` prefers double."""
    double, single = (_forecast(A, preprocessed, single=single) for single in (False, True))
    if not preprocessed.scaled.fits_single:
        return double
    if not fits(A, double, room):
        return single

    def seconds(each: LuForecast) -> float:
        return each.seconds + _HORIZON * each.batched_seconds

    return single if not exact and seconds(single) < seconds(double) - _LEAST_SAVING else double


def analyse_if_close(A: CsrOperator, cache: MatrixCache) -> Stepwise[None]:
    """Make the matrix's forecast exact, if its guess is too rough to say that the factors fit."""
    expected = cache.forecast
    if expected and expected.analysis_seconds and 0.5 < expected.nbytes / (cache.room or 1) < 2:
        preprocessed = yield from spanning(preprocess(A, cache), 0.0, 0.0)
        nbytes = PRECONDITIONERS[LU].peak_bytes(A)
        preprocessed = yield from _finish_analysis(A, cache, preprocessed, nbytes, (0.0, 1.0))
        cache.forecast = forecast(A, preprocessed, cache.room)


def fits(A: Operator, expected: LuForecast, room: int) -> bool:
    """Whether the factors and one column's solve fit in so many bytes."""
    return expected.nbytes + footprint.refining(A, 1) <= room


def factorised(
    A: CsrOperator,
    cache: MatrixCache,
    *,
    exact: bool,
    renewal: bool = False,
    symmetric: bool = True,
) -> SetUp:
    """Analyse and factorise, claiming memory before each stage. Single may give way to double.

    A `renewal` of factors that were too inexact is in double precision, or else is refused.
    """
    preprocessed = yield from spanning(preprocess(A, cache, symmetric=symmetric), 0.0, 0.05)
    try:
        expected = forecast(A, preprocessed, cache.room, exact=exact)
        share = 0.05 + 0.9 * expected.analysis_seconds / expected.seconds
        # With under half of what is expected it is hopeless, and dissection takes less than that.
        nbytes = expected.nbytes // 2
        preprocessed = yield from _finish_analysis(A, cache, preprocessed, nbytes, (0.05, share))
        analysis = preprocessed.layout
        assert isinstance(analysis, Analysis)
        choices = [
            Choice(
                name="analysis",
                detail=preprocessed.origin or analysis.ordering,
                predicted_seconds=costs.preprocessing_seconds(A) + expected.analysis_seconds,
                measured_seconds=preprocessed.seconds,
            )
        ]
        if symmetric and cache.analysis is not analysis:
            cache.keep_analysis(analysis)
        if renewal:
            expected = _forecast(A, preprocessed, single=False)
        else:
            expected = forecast(A, preprocessed, cache.room, exact=exact)
        M = yield from spanning(_attempt(A, cache, preprocessed, expected, choices), share, 1.0)
        if M is None and expected.single:
            expected = _forecast(A, preprocessed, single=False)
            M = yield from spanning(_attempt(A, cache, preprocessed, expected, choices), share, 1.0)
    finally:
        cache.preprocessed = None
    if M is None:
        raise SetupError("lu overflows for this matrix")
    return M, choices


def passed_over(A: Operator, expected: LuForecast, why: str) -> Choice:
    """The record of a factorisation that was predicted but not made."""
    return Choice(
        name=LU,
        outcome="passed over",
        detail=why,
        predicted_seconds=expected.seconds,
        predicted_column_seconds=expected.lone_seconds,
        predicted_bytes=_peak_bytes(A, expected),
    )


def _peak_bytes(A: Operator, expected: LuForecast) -> int:
    lanes = footprint.direct_lanes(A, expected.nbytes)
    config = SolverConfig(preconditioner=LU, method=DIRECT, lanes=lanes)
    return footprint.peak(A, expected.nbytes, config)


def _preprocess(A: CsrOperator, cache: MatrixCache, symmetric: bool) -> Stepwise[Preprocessed]:
    try:
        scaled = yield from spanning(direct.scale(A.to_scipy(), symmetric=symmetric), 0.0, 0.3)
    except direct.SingularError:
        raise SetupError("the matrix's pattern makes it singular") from None
    holder = cache if cache.analysis else cache.relative(ANALYSIS, guess=True)
    if holder and holder.analysis and holder.analysis.pattern_key == scaled.pattern_key:
        return Preprocessed(scaled, holder.analysis, "reused")
    return Preprocessed(scaled, (yield from spanning(direct.minimum_degree(scaled), 0.3, 1.0)))


def _finish_analysis(
    A: CsrOperator,
    cache: MatrixCache,
    preprocessed: Preprocessed,
    nbytes: int,
    span: tuple[float, float],
) -> Stepwise[Preprocessed]:
    """Claim `nbytes`, analyse the pattern, and cache the result. Progress runs over `span`."""
    work = timed(spanning(_analysed(A, preprocessed), *span))
    analysis, seconds = yield from cache.claimed(nbytes, LU, work)
    analysed = replace(preprocessed, layout=analysis, seconds=preprocessed.seconds + seconds)
    cache.preprocessed = analysed
    return analysed


def _analysed(A: CsrOperator, preprocessed: Preprocessed) -> Stepwise[Analysis]:
    layout = preprocessed.layout
    if isinstance(layout, Analysis):
        return layout
    if _is_worth_dissecting(A, preprocessed.scaled, layout):
        layout = yield from spanning(direct.dissect(layout), 0.0, 0.95)
    return (yield from spanning(direct.analyse(preprocessed.scaled, layout), 0.95, 1.0))


def _attempt(
    A: CsrOperator,
    cache: MatrixCache,
    preprocessed: Preprocessed,
    expected: LuForecast,
    choices: list[Choice],
) -> Stepwise[CompleteLu | None]:
    """One numeric factorisation, which is added to the choices. None if its precision fails."""
    assert isinstance(preprocessed.layout, Analysis)
    layout = preprocessed.layout

    def numeric() -> Stepwise[direct.Factorisation | str]:
        try:
            return (
                yield from direct.factorise(preprocessed.scaled, layout, single=expected.single)
            )
        except direct.PrecisionError as error:
            return str(error)

    work = cache.claimed(expected.nbytes + footprint.refining(A, 1), LU, timed(numeric()))
    factors, seconds = yield from work
    precision = f"{'single' if expected.single else 'double'} precision"
    choice = Choice(
        name=LU,
        predicted_seconds=expected.numeric_seconds,
        measured_seconds=seconds,
        predicted_column_seconds=expected.lone_seconds,
        predicted_bytes=_peak_bytes(A, expected) + cache.solving_nbytes,
    )
    if isinstance(factors, str):
        choices.append(replace(choice, outcome="dropped", detail=f"{precision}: {factors}"))
        return None
    choices.append(replace(choice, detail=f"{factors.kind} in {precision}"))
    return CompleteLu(factors)


def _triangles(scaled: ScaledMatrix) -> int:
    return 1 if scaled.symmetry else 2


def _is_worth_dissecting(A: CsrOperator, scaled: ScaledMatrix, ordering: Ordering) -> bool:
    work = _triangles(scaled) * (1 - _DISSECTED_WORK)
    saved = costs.factorisation_seconds(A, ordering, work, single=False)
    whole, dissected = (
        costs.refinement_seconds(A, entries, single=False, lanes=footprint.direct_lanes(A))
        for entries in (2 * ordering.entries, int(2 * _DISSECTED_ENTRIES * ordering.entries))
    )
    return saved + _HORIZON * (whole - dissected) > costs.dissection_seconds(ordering)


def _forecast(A: CsrOperator, preprocessed: Preprocessed, *, single: bool) -> LuForecast:
    layout, triangles = preprocessed.layout, _triangles(preprocessed.scaled)
    analysis, work, entries = 0.0, float(triangles), layout.entries
    if isinstance(layout, Ordering):
        analysis = costs.preprocessing_seconds(A) / 4
        if _is_worth_dissecting(A, preprocessed.scaled, layout):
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
    return LuForecast(
        single=single,
        analysis_seconds=analysis,
        numeric_seconds=costs.factorisation_seconds(A, layout, work, single=single),
        lone_seconds=lone,
        batched_seconds=batched,
        nbytes=values + indices + 8 * A.n * A.dtype.itemsize,
    )
