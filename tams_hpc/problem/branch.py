"""Tracing the bifurcation diagram of a job."""

from contextlib import suppress

from ..bindings import Vec
from ..config.keys import suggest
from ..config.models import is_continuous
from ..config.settings import Settings
from ..equilibria.diagram import ContinuationOptions, Tracer
from ..equilibria.newton import model_errors_as_failures, polish
from ..equilibria.samples import Diagram
from ..equilibria.search import LenientSearch
from ..errors import InputError, SolverError
from ..messages import say
from ..system.family import Family
from ..system.system import steady_units
from .equations import Equations


def trace_diagram(problem: Equations) -> Diagram:
    """The branches through the model's states. Collective over the model's ranks."""
    options = continuation_options(problem.settings)
    name, ends = options.parameter, (options.low, options.high)
    family, fault = problem.settings.model.family, None
    with suppress(InputError, SolverError), model_errors_as_failures(problem.own):
        family, fault = problem.mended.model.family, problem.jacobian_faults[1]  # A may not exist
    if fault:
        problem.require_true_jacobian()
    tracer = Tracer(family, problem.own.comm, options)
    diagram = tracer.diagram
    diagram.warnings += problem.notes
    first = float(min(max(family.parameters[name], options.low), options.high))
    # Branches that end early or do not exist at the first value may be reached from the ends.
    for value in dict.fromkeys((first, *ends)):
        has_turned = bool(diagram.special("fold")) or len(diagram.branches) > 1
        if not (diagram.reaches(value) and has_turned):
            try:
                with model_errors_as_failures(problem.own):
                    states = _starts(problem, family, name, value)
            except (InputError, SolverError) as error:
                if value == first or not diagram.branches:
                    diagram.warnings.append(f"found no start at {name} = {value:g}: {error}")
                continue
            tracer.trace(states, value)
    if not diagram.branches:
        causes = [*diagram.warnings, *(stop.reason for stop in diagram.stops)]
        raise SolverError(f"there is no branch to draw; {causes[0]}")
    return diagram


def continuation_options(settings: Settings) -> ContinuationOptions:
    """The [branch] section, checked against the model and with its defaults filled in."""
    family, keys = settings.model.family, settings.branch
    ranges = family.describe().branch_ranges
    name = _parameter(family, keys.parameter or next(iter(ranges), None))
    value = family.parameters[name]
    if keys.range is not None:
        ends = keys.range
    elif name in ranges:
        ends = (*ranges[name], value)
    else:
        ends = (value / 2, 2 * value) if value else (-1.0, 1.0)
    low, high = float(min(ends)), float(max(ends))
    for end in (low, high) if keys.range is not None else ():
        try:
            family.describe(**{name: end})
        except (ValueError, ArithmeticError) as error:
            raise InputError(
                f"[branch] range reaches {name} = {end:g}, which the model refuses: {error}",
                key="branch.range",
            ) from None
    return ContinuationOptions(name, low, high, keys.max_step, keys.max_points, keys.eigenvalues)


def _parameter(family: Family, name: str | None) -> str:
    choices = [key for key in family.parameters if is_continuous(family, key)]
    if name in choices or (name is None and len(choices) == 1):
        return name or choices[0]
    if not choices:
        fault = (
            ": the model has no parameter that can vary continuously; "
            "give its function or class an argument like `forcing: float = 0.0`"
        )
    elif name is None:
        fault = f" is needed; choose from {', '.join(choices)}"
    else:
        why = "cannot vary continuously" if name in family.parameters else "is no model key"
        fault = f" {name!r} {why}; {suggest(name, choices)}"
    raise InputError(f"[branch] parameter{fault}", key="branch.parameter")


def _starts(problem: Equations, family: Family, name: str, value: float) -> list[Vec]:
    """Steady states at this value of the parameter, whether or not the model is bistable there."""
    family, comm, states = family.at(**{name: value}), problem.own.comm, None
    if value == problem.settings.model.family.parameters[name]:
        with suppress(InputError):
            states = problem.own_states
    own = family.on(comm)
    if states is None:
        say(f"looking for any steady state at {name} = {value:g}")
        states = own.find_states(LenientSearch(family, comm))
    model = own.in_units(steady_units(own, list(states.values())))
    steady, failure = [], None
    for state in states.values():
        try:
            steady.append(model.to_user(polish(model, model.from_user(state))))
        except SolverError as error:
            failure = error
    if not steady:
        raise SolverError(f"no steady state lies near the model's states: {failure}")
    return steady
