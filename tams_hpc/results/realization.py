"""The record of one finished realization, and how those of a method are to be read."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Estimator:
    """What a sampler declares about its estimates. It is stored with the run.

    Attributes:
        title: The method's name in a report.
        is_steered: Whether a score steers it.
        is_binomial: Whether an estimate is the share of independent, plain paths that hit B.
        is_tilted: Whether the noise is shifted, and each hit weighted by its likelihood ratio.
        is_rate: Whether an estimate is for one excursion from A, and gives a rate of tipping.
        follows_lines: Whether an estimate is a mean over lines of noise, and has their tallies.
    """

    title: str
    is_steered: bool = False
    is_binomial: bool = False
    is_tilted: bool = False
    is_rate: bool = False
    follows_lines: bool = False


@dataclass(frozen=True)
class TransitionPath:
    """One path from the start to B.

    Attributes:
        weight: Its share of its realization's estimate.
        time: The times at which it is given; the last is its transition time.
        diagnostics: The model's diagnostics at those times.
        states: The whole state at those times, one to a row, if that was asked for.
    """

    weight: float
    time: np.ndarray
    diagnostics: dict[str, np.ndarray]
    states: np.ndarray | None = None


@dataclass(frozen=True)
class Realization:
    """One independent run of an estimator. docs/results.md describes each field."""

    index: int
    engine: str
    estimate: float
    extinct: bool
    capped: bool
    plain_trials: int
    cycle_time: float
    steps: int
    rescued_steps: int
    seconds: float
    peak_bytes: int
    levels: np.ndarray
    weights: np.ndarray
    hit_times: np.ndarray
    hit_weights: np.ndarray
    paths: tuple[TransitionPath, ...] = ()
    lost_paths: bool = False
    sample_paths: tuple[TransitionPath, ...] = ()
    tallies: dict[str, float] = field(default_factory=dict)
    peaks: np.ndarray = field(default_factory=lambda: np.empty(0))
    peak_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
