"""What the plots draw, and what they leave alone."""

from dataclasses import replace

import control as ct
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import stochbilin as sb

TIME = np.linspace(0, 1, 17)
PLANT = sb.models.stochastic_heat(4)
ERROR = sb.SimulatedError(TIME, 0.1 * TIME, 0.01 * TIME, 0.5, 1)
PLOTS = {
    "spectra": lambda **kw: sb.singular_value_plot(PLANT, **kw),
    "bounds": lambda **kw: sb.error_bound_plot(PLANT, [1, 2], **kw),
    "ensemble": lambda **kw: PLANT.simulate(TIME, 1, samples=20, seed=1).plot(**kw),
    "moments": lambda **kw: sb.StochasticLTI(-1, 1, N=1).moments([0, 1], 1).plot(**kw),
    "error": ERROR.plot,
}
each_plot = pytest.mark.parametrize("draw", PLOTS.values(), ids=PLOTS)


def curves(plot):
    lines = plot.lines[0, 0]
    return {line.get_label(): line.get_xydata().T for line in lines if line.get_label()[0] != "_"}


def legend(plot):
    return [text.get_text() for text in plot.legend[0, 0].get_texts()]


def ensemble(count, labels=None, name="plant"):
    """Return an ensemble whose outputs grow with their index."""
    mean = np.outer(np.arange(count), TIME)
    paths = np.repeat(mean[:, None], 5, axis=1)
    labels = labels or [f"y[{i}]" for i in range(count)]
    return sb.Ensemble(TIME, mean, 0.1 * mean, paths, 100, 1, labels, name)


@each_plot
def test_draws_on_given_axes_and_changes_nothing_else(draw):
    ax, settings = Figure().subplots(), mpl.rcParams.copy()
    plot = draw(ax=ax)
    assert isinstance(plot, ct.ControlPlot)
    assert plot.axes[0, 0] is ax
    assert plot.figure is ax.figure
    assert ax.get_xlabel() and ax.get_ylabel()
    assert not plt.get_fignums()
    assert dict.items(mpl.rcParams) == dict.items(settings)


def test_each_plot_opens_its_own_figure():
    first, second = ERROR.plot(), ERROR.plot()
    assert plt.get_fignums() == [first.figure.number, second.figure.number]


@each_plot
def test_bad_axes(draw):
    with pytest.raises(sb.StochbilinError, match="ax must be one Matplotlib Axes"):
        draw(ax=Figure())
    assert not plt.get_fignums()


def test_spectra():
    system = sb.models.rc_ladder(3)
    plot = sb.singular_value_plot(system, gamma=4, solver="slycot", solver_tol=1e-10)
    expected = [system.gramian_eigenvalues(gamma=4), system.hankel_singular_values(gamma=4)]
    for (index, values), wanted in zip(curves(plot).values(), expected, strict=True):
        assert_array_equal(index, np.arange(len(values)) + 1)
        assert values.min() > 0
        assert_allclose(values[:3], wanted[:3], rtol=1e-6)
    assert plot.axes[0, 0].get_yscale() == "log"
    assert plot.axes[0, 0].get_title() == "rc_ladder, γ = 4"


def test_spectra_of_a_system_that_nothing_reaches():
    sb.singular_value_plot(sb.StochasticLTI(-1, 0, N=0.5)).figure.canvas.draw()


def test_large_whole_state_systems_go_without_balancing():
    n = 6000
    large = sb.StochasticLTI(sp.diags_array(-np.linspace(1, 9, n)), np.ones(n), N=[])
    assert list(curves(sb.singular_value_plot(large))) == ["eigenvalues of P"]
    assert list(curves(sb.error_bound_plot(large, [1, 2]))) == ["one-sided (OS)", "lower limit"]


@pytest.mark.parametrize(("system", "gamma"), [(PLANT, None), (sb.models.bilinear_heat(4), 3.0)])
def test_bounds_against_order(system, gamma):
    orders = [1, 3, 5]
    one_sided, balanced, limit = curves(
        sb.error_bound_plot(system, [5, 1, 3], gamma=gamma)
    ).values()
    for drawn, reduce in [(one_sided, system.reduce_os), (balanced, system.reduce_bt)]:
        assert_allclose(
            drawn, [orders, [system.error_bound(rom) for rom in reduce(orders, gamma=gamma)]]
        )
        assert np.all(limit[1] <= drawn[1])
    values = np.linalg.eigvalsh(system.gramian(gamma=gamma))
    assert_allclose(limit[1], [(gamma or 1) * np.sqrt(values[:-r].sum()) for r in orders], 1e-6)


def test_the_lower_limit_is_for_the_state_only():
    sensor = PLANT[0, :]
    assert "lower limit" not in curves(sb.error_bound_plot(sensor, [1, 2]))
    state, whole = (curves(sb.error_bound_plot(it, [1, 2], of="state")) for it in (sensor, PLANT))
    for label in ("one-sided (OS)", "lower limit"):
        assert_allclose(state[label], whole[label])


def test_automatic_gamma():
    system = sb.models.rc_ladder(3)
    one_sided = curves(sb.error_bound_plot(system, [2], gamma="auto"))["one-sided (OS)"]
    assert_allclose(one_sided[1], system.error_bound(system.reduce_os(2, gamma="auto")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sb.singular_value_plot(PLANT.to_statespace()), "not a StateSpace"),
        (lambda: sb.singular_value_plot(PLANT, gamma=2), "BilinearSystem only"),
        (lambda: sb.singular_value_plot(sb.StochasticLTI(-1, 1, N=2)), "unstable"),
        (lambda: sb.error_bound_plot(PLANT, 5), "orders must list"),
        (lambda: sb.error_bound_plot(PLANT, []), "orders must list"),
        (lambda: sb.error_bound_plot(PLANT, range(3)), "orders must be an integer of at least 1"),
        (lambda: sb.error_bound_plot(PLANT, [1], of="input"), "of must be one of"),
        (lambda: ensemble(2).plot(outputs=2), "out of range"),
        (lambda: ensemble(2).plot(outputs="speed"), "No output has the label"),
        (lambda: ensemble(2).plot(paths=-1), "paths must be"),
    ],
)
def test_refusals_open_no_figure(call, message):
    with pytest.raises(sb.StochbilinError, match=message):
        call()
    assert not plt.get_fignums()


def test_many_outputs_show_the_largest_that_differ():
    result = ensemble(400)
    result.std[7] = 100
    plot = result.plot()
    ax = plot.axes[0, 0]
    assert legend(plot) == ["y[399]", "y[7]", "y[319]", "y[255]"]
    assert ax.get_title() == "plant: the largest and noisiest of 400 outputs"
    assert (len(ax.lines), len(ax.collections)) == (4 * (1 + 3), 4)
    assert_array_equal(curves(plot)["y[399]"][1], result.mean[399])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.1 * 399)


def test_outputs_that_coincide_are_shown_once():
    assert legend(PLANT.simulate(TIME, 0, samples=2).plot()) == ["y[0]"]


def test_chosen_outputs():
    plot = ensemble(400).plot(outputs=["y[7]", 2], paths=0)
    assert legend(plot) == ["y[7]", "y[2]"]
    assert len(plot.lines[0, 0]) == 2
    assert plot.axes[0, 0].get_title() == "plant"
    assert ensemble(20).plot(outputs=slice(None), paths=0).legend[0, 0] is None


def test_labels_are_text():
    labels = ["$x_$", "_hidden", "cost in $", "long" * 50]
    plot = ensemble(4, labels, name=r"a$\b$indexed").plot()
    assert legend(plot)[:3] == [r"\$x_\$", " _hidden", r"cost in \$"]
    assert len(legend(plot)[3]) == 40
    plot.figure.canvas.draw()  # read as formulas, these would fail
    assert legend(ERROR.plot(label="_$")) == [r" _\$", r" _\$, bound"]


def test_errors_share_axes():
    first = ERROR.plot(label="OS")
    second = replace(ERROR, bound=None).plot(label="BT", ax=first.axes)
    assert legend(second) == ["OS", "OS, bound", "BT"]
    error, bound = first.lines[0, 0]
    assert_array_equal(error.get_ydata(), ERROR.mean)
    assert_array_equal(bound.get_ydata(), [0.5, 0.5])
    assert error.get_color() == bound.get_color() != second.lines[0, 0][0].get_color()


@pytest.mark.parametrize(
    ("changes", "entries"),
    [
        ({"bound": np.inf}, ["error", "bound: infinite"]),
        ({"mean": 0 * TIME, "stderr": 0 * TIME, "bound": 0.0}, ["error", "bound"]),
        ({"stderr": np.nan * TIME, "bound": None}, ["error"]),
    ],
)
def test_degenerate_errors(changes, entries):
    plot = replace(ERROR, **changes).plot()
    plot.figure.canvas.draw()
    assert legend(plot) == entries


def test_titles_leave_out_made_up_names():
    plant, bilinear = sb.StochasticLTI(-1, 1, N=0.5), sb.BilinearSystem(-1, 1, N=0.5)
    plots = {
        "Step response": lambda: bilinear.step_response([0, 1]).plot(),
        "Paths": lambda: ensemble(1, name=plant.name).to_response().plot(),
        "Bode plot": lambda: ct.frequency_response(plant, [1, 2, 3]).plot(),
        "Nyquist plot": lambda: plant.nyquist_plot([0.1, 1, 10]),
        "Bode plot for heat": lambda: PLANT[0, 0].bode_plot([1, 10], omega_num=3),
    }
    for title, draw in plots.items():
        assert draw().figure.get_suptitle() == title
        plt.close("all")
    for plot in (ensemble(1, name=plant.name).plot(), sb.singular_value_plot(plant)):
        assert plot.axes[0, 0].get_title() == ""


def test_paths_of_many_outputs_share_four_axes():
    response = ensemble(400).to_response()
    plot = response.plot()
    assert [ax.get_ylabel() for ax in plot.axes[:, 0]] == ["y[203]", "y[255]", "y[319]", "y[399]"]
    assert plot.figure.get_suptitle() == "Paths for plant: the largest of 400 outputs"
    assert [(len(ax.lines), ax.get_legend()) for ax in plot.axes.flat] == [(5, None)] * 4
    assert_array_equal(plot.axes[3, 0].lines[0].get_ydata(), 399 * TIME)
    assert response.plot(outputs="y[7]").axes[0, 0].get_ylabel() == "y[7]"
    assert response.outputs.shape == (400, 5, len(TIME))


def test_steps_in_many_inputs_differ_in_colour():
    plot = sb.BilinearSystem(-1, np.ones((1, 6)), N=[]).step_response([0, 0.1]).plot()
    assert plot.axes.shape == (1, 1)
    assert len({line.get_color() for line in plot.axes[0, 0].lines}) == 6


def test_bode_plot_of_many_outputs():
    plant = sb.StochasticLTI(-1, 1, 1.1 ** np.arange(400.0)[:, None] / 1.1**399, N=0.5)
    plot, omega = plant.bode_plot([1, 2, 3]), np.array([1, 2, 3])
    assert plot.axes.shape == (2, 1)
    assert plot.figure.get_suptitle() == "Bode plot: the largest of 400 channels"
    assert legend(plot) == ["y[390]", "y[393]", "y[396]", "y[399]"]
    assert_allclose(plot.lines[0, 0][-1].get_ydata(), 1 / abs(1j * omega + 1))
    assert plant.frequency_response(omega).plot().figure is not plot.figure
