"""Sums over pairs of values. They add up across chunks, so a score never needs all the data."""

from dataclasses import dataclass

import numpy as np

Axes = int | tuple[int, ...] | None


@dataclass(frozen=True)
class Sums:
    """`terms` stacks the count and the sums of p, o, pp, oo, po, |p - o| and (p - o)²."""

    terms: np.ndarray

    @classmethod
    def of(cls, predicted: np.ndarray, observed: np.ndarray, *axes: Axes) -> list["Sums"]:
        """One `Sums` for each of `axes`, over the pairs in which both values are present."""
        both = np.isfinite(predicted) & np.isfinite(observed)
        p, o = (np.where(both, x, np.float64(0)) for x in (predicted, observed))
        error = p - o
        terms = (both, p, o, p * p, o * o, p * o, np.abs(error), error * error)
        return [cls(np.stack([term.sum(axis) for term in terms])) for axis in axes]

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.terms + other.terms)

    def total(self, chosen: np.ndarray) -> "Sums":
        """Add up the chosen entries of one-dimensional sums."""
        return Sums(self.terms[:, chosen].sum(1))

    def _mean(self, term: int) -> np.ndarray:
        return self.terms[term] / np.where(self.count > 0, self.count, np.nan)

    @property
    def count(self) -> np.ndarray:
        return self.terms[0]

    @property
    def predicted_mean(self) -> np.ndarray:
        return self._mean(1)

    @property
    def observed_mean(self) -> np.ndarray:
        return self._mean(2)

    @property
    def squared_error(self) -> np.ndarray:
        return self.terms[7]

    @property
    def bias(self) -> np.ndarray:
        return self.predicted_mean - self.observed_mean

    @property
    def mae(self) -> np.ndarray:
        return self._mean(6)

    @property
    def rmse(self) -> np.ndarray:
        return np.sqrt(self._mean(7))

    @property
    def correlation(self) -> np.ndarray:
        covariance = self._mean(5) - self.predicted_mean * self.observed_mean
        product = np.ones(covariance.shape)
        for mean, square in ((self._mean(1), self._mean(3)), (self._mean(2), self._mean(4))):
            variance = square - mean**2
            # Below this, a variance is the rounding noise of a constant series.
            product = product * np.where(variance > 1e-13 * square, variance, np.nan)
        return np.clip(covariance / np.sqrt(product), -1, 1)


def potential_error(predicted: np.ndarray, observed: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Each pair's term in the denominator of the index of agreement."""
    return (np.abs(predicted - centre) + np.abs(observed - centre)) ** 2


def index_of_agreement(squared_error: np.ndarray, potential: np.ndarray) -> np.ndarray:
    return 1 - squared_error / np.where(potential > 0, potential, np.nan)
