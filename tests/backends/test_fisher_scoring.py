"""Damped Fisher scoring, on quadratic costs whose minima are known."""

import numpy as np

from gpudeconv.backends.fisher_scoring import Damping, Evaluation, Rules, minimise

CURVATURE = np.array([[2.0, 1.0], [1.0, 3.0]])
RULES = Rules(Damping(1e-3, 5, 10, is_relative=True), most_steps=50, negligible_gain=1e-12, longest_step=2.0)


def bowls(centres):
    """A quadratic cost about each of the centres."""

    def evaluate(fits, parameters):
        offsets = parameters - centres[fits]
        gradient = offsets @ CURVATURE
        return Evaluation((gradient * offsets).sum(1) / 2, lambda: (gradient, np.tile(CURVATURE, (len(fits), 1, 1))))

    return evaluate


def test_fits_that_need_different_numbers_of_steps_each_reach_their_minimum():
    centres = np.array([[0.0, 0.0], [1.0, -1.0], [30.0, 7.0]])
    minimum = minimise(bowls(centres), np.zeros((3, 2)), RULES)
    np.testing.assert_allclose(minimum.parameters, centres, atol=1e-5)
    np.testing.assert_array_equal(minimum.fisher, [CURVATURE] * 3)


def test_a_parameter_stays_at_its_bound_while_the_other_goes_on():
    rules = RULES._replace(upper=np.array([1.0, np.inf]))
    minimum = minimise(bowls(np.array([[4.0, 0.0]])), np.zeros((1, 2)), rules)
    np.testing.assert_allclose(minimum.parameters, [[1, 1]], atol=1e-4)


def test_a_long_step_is_shortened_as_a_whole():
    rules = RULES._replace(most_steps=1, longest_step=np.array([2.0, 0.5]))
    minimum = minimise(bowls(np.array([[10.0, 10.0]])), np.zeros((1, 2)), rules)
    np.testing.assert_allclose(minimum.parameters, [[0.5, 0.5]], rtol=1e-2)


def test_derivatives_are_not_worked_out_for_a_rejected_step():
    differentiated_at = []

    def evaluate(fits, parameters):
        def derivatives():
            differentiated_at.append(parameters.copy())
            return np.ones((1, 2)), CURVATURE[None].copy()  # a gradient that promises what no step gives

        return Evaluation(abs(parameters).sum(1), derivatives)

    minimum = minimise(evaluate, np.zeros((1, 2)), RULES)
    assert not minimum.parameters.any()
    assert len(differentiated_at) == 1
