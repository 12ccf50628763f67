"""Shapley values from their definition."""

import itertools

import numpy as np


def brute_force_shapley(points, point_labels, candidates, labels, neighbours):
    """Each candidate's mean marginal worth over all orders of arrival, for each point."""
    values = np.zeros((len(points), len(candidates)))
    orders = list(itertools.permutations(range(len(candidates))))
    for row, (point, label) in enumerate(zip(points, point_labels, strict=True)):
        distances = np.linalg.norm(candidates - point, axis=1)
        for order in orders:
            worth = 0.0
            for size, newcomer in enumerate(order, 1):
                nearest = sorted(order[:size], key=distances.__getitem__)[:neighbours]
                before, worth = worth, sum(labels[i] == label for i in nearest) / neighbours
                values[row, newcomer] += worth - before
    return values / len(orders)
