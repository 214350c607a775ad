"""A walk through python-control's functions: each keeps the noise, warns, or fails.

The plant's mean is stable and its mean square is not, so a result without N would mislead.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stochbilin as sb

A, B, C, N = [[-1, 2], [-3, -2]], [[0], [1]], [[1, 0]], [[0, 0], [3.5, 0]]
LINEAR, K = ct.ss(A, B, C, 0), ct.tf(1, [1, 1])
TIME, OMEGA = np.linspace(0, 1, 5), np.array([0.1, 1, 10])
ARGUMENTS = {
    "append": [K],
    "augw": [K, K],
    "balred": [1],
    "c2d": [0.1],
    "create_estimator_iosystem": [1, 1],
    "create_statefbk_iosystem": [np.ones((1, 2))],
    "describing_function": [[1.0]],
    "disk_margins": [OMEGA],
    "dlqe": [1, 1],
    "dlqr": [np.eye(2), 1],
    "evalfr": [1j],
    "find_operating_point": [[0, 0], 1],
    "forced_response": [TIME, 1],
    "frd": [OMEGA],
    "frequency_response": [OMEGA],
    "gangof4_response": [K, OMEGA],
    "gram": ["c"],
    "impulse_response": [TIME],
    "initial_response": [TIME, [1, 0]],
    "input_output_response": [TIME, 1],
    "linearize": [[1, 0], 1],
    "lqe": [1, 1],
    "lqr": [np.eye(2), 1],
    "mixsyn": [K, K],
    "modred": [[1]],
    "parallel": [K],
    "series": [K],
    "similarity_transform": [2 * np.eye(2)],
    "singular_values_response": [OMEGA],
    "step_info": [TIME],
    "step_response": [TIME],
}
ADVICE = {
    "bode_plot": r"system.bode_plot\(\)",
    "c2d": r"to_statespace\(\).sample",
    "describing_function": "static function",
    "dlqe": "mean-square unstable",
    "dlqr": "mean-square unstable",
    "frd": r"system.frequency_response\(omega\)",
    "lqe": "mean-square unstable",
    "lqr": "stochbilin.lqr",
    "nichols_plot": r"system.frequency_response\(\)",
    "nyquist_plot": r"system.nyquist_plot\(\)",
    "root_locus_plot": "to_statespace",
    "singular_values_plot": "singular_values_response",
    "step_info": r"system.step_response\(\)",
    "time_response_plot": r"system.step_response\(\)",
}
# These test the type before they touch the system, so the message is python-control's.
BY_TYPE = """augw bandwidth canonical_form create_estimator_iosystem create_statefbk_iosystem
    disk_margins gram hsvd impulse_response linfnorm margin mixsyn modal_form modred norm
    phase_crossover_frequencies pole_zero_plot root_locus_map similarity_transform ss ss2tf ssdata
    stability_margins tf tfdata"""
SIMULATORS = ["forced_response", "initial_response", "input_output_response", "step_response"]
each_class = pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])


def called(name, system):
    return getattr(ct, name)(system, *ARGUMENTS.get(name, ()))


@each_class
@pytest.mark.parametrize("name", ADVICE)
def test_refusals_name_a_remedy(cls, name):
    with pytest.raises(sb.StochbilinError, match=ADVICE[name]):
        called(name, cls(A, B, C, N=N))


@each_class
def test_refusals_by_type(cls):
    for name in BY_TYPE.split():
        with pytest.raises((TypeError, ValueError)):
            called(name, cls(A, B, C, N=N))


@pytest.mark.parametrize("name", SIMULATORS)
def test_simulators_keep_n_or_refuse(name):
    with pytest.raises(TypeError):
        called(name, sb.StochasticLTI(A, B, C, N=N))
    ours = called(name, sb.BilinearSystem(A, B, C, N=N)).outputs
    drift = A if name == "initial_response" else np.add(A, N)
    assert_allclose(ours, called(name, ct.ss(drift, B, C, 0)).outputs, atol=1e-3)


@pytest.mark.parametrize("name", ["find_operating_point", "linearize", "phase_plane_plot"])
def test_nonlinear_tools_refuse_noise(name):
    with pytest.raises(sb.InputError, match="to_statespace"):
        called(name, sb.StochasticLTI(A, B, C, N=N))


@each_class
def test_the_gang_of_four_fails(cls):
    with pytest.raises((AttributeError, TypeError)):
        called("gangof4_response", cls(A, B, C, N=N))


@pytest.mark.parametrize("name", ["append", "feedback", "minreal", "negate", "parallel", "series"])
def test_systems_keep_n(name):
    result = called(name, sb.StochasticLTI(A, B, C, N=N))
    assert np.linalg.norm(result.N) == pytest.approx(3.5)
    assert_allclose(result(1j), called(name, LINEAR)(1j), atol=1e-14)
    bilinear = called(name, sb.BilinearSystem(A, B, C, N=N))
    slope = bilinear.dynamics(0, np.eye(bilinear.nstates)[0], np.ones(bilinear.ninputs))[1]
    assert slope == pytest.approx(-3 + 1 + 3.5 if name != "feedback" else -3)


@each_class
@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("poles", lambda it: it),
        ("damp", lambda it: it),
        ("pole_zero_map", lambda it: it.poles),
        ("nyquist_response", lambda it: it.count),
    ],
)
def test_verdicts_on_stability_warn(cls, name, number):
    with pytest.warns(UserWarning, match="mean-square unstable"):
        called(name, cls(A, B, C, N=N))
    harmless = called(name, cls(A, B, C, N=0.1 * np.array(N)))
    assert_allclose(number(harmless), number(called(name, LINEAR)))


@each_class
@pytest.mark.parametrize(
    "name", ["dcgain", "evalfr", "zeros", "frequency_response", "singular_values_response"]
)
def test_gains_are_those_of_the_linear_part(cls, name):
    ours, theirs = called(name, cls(A, B, C, N=N)), called(name, LINEAR)
    assert_allclose(getattr(ours, "frdata", ours), getattr(theirs, "frdata", theirs))


@each_class
def test_default_frequencies_are_no_verdict(cls):
    ours, theirs = (ct.frequency_response(it) for it in (cls(A, B, C, N=N), LINEAR))
    assert_allclose(ours.frdata, theirs.frdata)


@each_class
def test_conversions_are_refused(cls):
    system = cls(A, B, C, N=N)
    extra = ["linearize", "dynamics"] if cls is sb.StochasticLTI else []
    for name in ["to_ss", "to_tf", "sample", *extra]:
        with pytest.raises(sb.InputError, match=rf"{name} would lose.*to_statespace\(\)"):
            getattr(system, name)()
    with pytest.raises(AttributeError, match="no attribute 'pole'"):
        system.pole()
    with pytest.raises(TypeError, match="not iterable"):
        list(system)


def test_the_remedies_work():
    plant, bilinear = (c(A, B, C, N=0.1 * np.eye(2)) for c in (sb.StochasticLTI, sb.BilinearSystem))
    linear, response = plant.to_statespace(), plant.frequency_response(OMEGA)
    assert linear.sample(0.1).dt == 0.1
    assert linear.to_tf()(1j) == pytest.approx(plant(1j))
    assert_allclose(linear.dynamics(0, [1, 0], [0]), [-1, -3])
    assert plant.state_feedback(ct.lqr(linear, np.eye(2), 1)[0]).is_mean_square_stable()
    assert ct.bode_plot(response).axes.shape == (2, 1)
    assert ct.nichols_plot(response).axes.size == 1
    plt.close()
    assert ct.singular_values_plot(ct.singular_values_response(plant, OMEGA)).axes.size == 1
    mean, step = plant.step_response(T_num=30), bilinear.step_response(T_num=30)
    finals = [ct.step_info(mean.mean[0], mean.time), ct.step_info(step.outputs, step.time)]
    gains = [ct.ss(drift, B, C, 0).dcgain() for drift in (A, A + 0.1 * np.eye(2))]
    assert_allclose([info["SteadyStateValue"] for info in finals], gains, rtol=3e-3)
