import numpy as np

from mam.regenerative.absorbing.graphs import in_order, ordered_classes

SOURCES, TARGETS = np.array([[0, 3, 3, 1, 4, 2], [3, 0, 1, 4, 1, 0]])  # 2 -> {0, 3} -> {1, 4}


def test_a_class_comes_after_all_that_it_leads_to():
    assert ordered_classes(SOURCES, TARGETS, 5).tolist() == [1, 0, 2, 1, 0]


def test_classes_in_any_other_order_are_sorted():
    assert in_order(np.array([0, 2, 1, 0, 2]), SOURCES, TARGETS).tolist() == [1, 0, 2, 1, 0]
