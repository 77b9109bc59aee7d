"""Running sums over a study's replications, and the figures that they give."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.losses import Loss
from bvpareto_bayes.batch.calibration import BINS, RANKED_DRAWS, uniformity
from bvpareto_bayes.batch.engine import Outcome
from bvpareto_bayes.batch.many import status_of


def ending_of(outcome: Outcome) -> str:
    """A replication's status. That a method refuses a sample, or that it has no maximum, is a finding of the study."""
    return next((finding for finding in ("refused", "no maximum") if outcome.get(finding)), None) or status_of(outcome)


class _Mean:
    """A mean and its standard error, by Welford's updates. Values that are not finite are left out."""

    def __init__(self) -> None:
        self.count, self.mean, self._squares = 0, 0.0, 0.0

    def add(self, value: float) -> None:
        if np.isfinite(value):
            self.count += 1
            step = value - self.mean
            self.mean += step / self.count
            self._squares += step * (value - self.mean)

    def figures(self, name: str) -> dict[str, float]:
        error = (self._squares / (self.count - 1) / self.count) ** 0.5 if self.count > 1 else np.nan
        return {name: self.mean if self.count else np.nan, f"{name}_se": error}


class Tally:
    """One design under one sampler. Unconverged replications count in the figures, as they would for a user."""

    def __init__(self, truth: Mapping[str, float], prob: float, losses: Sequence[Loss] = ()) -> None:
        self.truth, self.prob, self.losses = truth, prob, losses
        self.statuses: Counter[str] = Counter()
        self.first_error = self.first_refusal = ""
        self.histograms: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(BINS, dtype=int))
        self._means: dict[str, dict[str, _Mean]] = defaultdict(lambda: defaultdict(_Mean))
        self._estimates: dict[str, array] = defaultdict(lambda: array("d"))
        self._defined: Counter[str] = Counter()

    def add(self, outcome: Outcome) -> None:
        self.statuses[ending_of(outcome)] += 1
        self.first_refusal = self.first_refusal or outcome.get("refused", "")
        self.first_error = self.first_error or outcome.get("error", "")
        for label, rank in outcome.get("ranks", {}).items():
            self.histograms[label][rank * BINS // (RANKED_DRAWS + 1)] += 1
        for label, found in outcome.get("parameters", {}).items():
            truth, means = self.truth.get(label, np.nan), self._means[label]
            means["average"].add(found["estimate"])
            means["mse"].add((found["estimate"] - truth) * (found["estimate"] - truth))
            self._estimates[label].extend([found["estimate"]] if np.isfinite(found["estimate"]) else [])
            for name in outcome.keys() & {"iterations", "loglik"}:
                means[name].add(outcome[name])
            for loss in self.losses:
                estimate = found.get(str(loss), found["estimate"])
                means[f"{loss}_average"].add(estimate)
                means[f"{loss}_risk"].add(loss.incurred(estimate, truth))
            if "lower" in found:
                means["length"].add(found["upper"] - found["lower"])
                self._defined[label] += not np.isnan(found["estimate"] + found["upper"] - found["lower"])
            if "hpd_lower" in found:
                means["hpd_length"].add(found["hpd_upper"] - found["hpd_lower"])
            # An interval that could not be formed covers nothing.
            for name, prefix in (("coverage", ""), ("hpd_coverage", "hpd_")):
                known = label in self.truth and f"{prefix}lower" in found
                means[name].add(float(found[f"{prefix}lower"] <= truth <= found[f"{prefix}upper"]) if known else np.nan)

    def close(self) -> None:
        """A method that refuses every sample has failed."""
        if self.statuses["refused"] and not self._means:
            self.statuses["failed"] += self.statuses.pop("refused")
            self.first_error = self.first_error or self.first_refusal

    def rows(self) -> Iterator[dict[str, Any]]:
        """A row for each parameter; or one alone, if every replication failed."""
        counts = {"replications": self.statuses.total()} | {
            name: self.statuses[name] for name in ("failed", "refused", "unconverged")
        }
        for label, means in self._means.items():
            figures = {key: value for name, mean in means.items() for key, value in mean.figures(name).items()}
            lacking = (
                self.statuses.total()
                - counts["failed"]
                - counts["refused"]
                - self._defined.get(label, means["average"].count)
            )
            if estimates := self._estimates[label]:
                ends = np.quantile(estimates, [(1 - self.prob) / 2, (1 + self.prob) / 2])
                figures |= {"estimate_lower": ends[0], "estimate_upper": ends[1]}
            if label in self._defined:
                figures["unbounded"] = self._defined[label] - means["length"].count
            yield {
                "parameter": label,
                "truth": self.truth.get(label, np.nan),
                **counts,
                "undefined": lacking,
                **figures,
            }
        for label, histogram in self.histograms.items():
            yield {"parameter": label, **counts, "p_value": uniformity(histogram)}
        if not self._means and not self.histograms:
            yield counts
