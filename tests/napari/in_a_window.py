"""The widget in a real napari window. test_window.py runs this file in a process of its own."""

import shlex
import threading
import time
from pathlib import Path

import dask
import dask.array as da
import napari
import npe2
import numpy as np
import pytest
from qtpy.QtWidgets import QApplication

import tvrecon
from tests.napari.samples import cells, rms
from tvrecon.napari import layers
from tvrecon.napari.controls import OFF, REMOVED, RESULT


@pytest.fixture(scope="module")
def window():
    plugins = npe2.PluginManager.instance()
    plugins.discover()
    if "tvrecon" not in plugins:  # The checkout is not installed.
        plugins.register(
            npe2.PluginManifest.from_file(Path(layers.__file__).parent / "napari.yaml")
        )
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, monkeypatch):
    errors = []  # Qt hands those of its callbacks to this hook.
    monkeypatch.setattr("sys.excepthook", lambda _, error, __: errors.append(error))
    yield window
    window.dims.ndisplay = 2
    if errors:
        raise errors[0]


@pytest.fixture
def widget(viewer):
    dock, widget = viewer.window.add_plugin_dock_widget("tvrecon", "Denoise")
    yield widget
    viewer.layers.clear()
    if widget.parent() is not None:
        viewer.window.remove_dock_widget(dock)


def wait_until(condition):
    deadline = time.monotonic() + 120
    QApplication.processEvents()
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)
        QApplication.processEvents()


def settle(widget):
    wait_until(lambda: not widget.is_busy)


def names(viewer):
    return [layer.name for layer in viewer.layers]


def run(viewer, widget):
    widget.run_button.click()
    settle(widget)
    assert widget.run_status.text() == f"Added {viewer.layers[-1].name}."
    return viewer.layers[-1]


def test_a_picture_from_opening_it_to_its_result(viewer, widget):
    settle(widget)
    assert widget.preview_status.text() == "Open an image." and not widget.run_button.isEnabled()
    image = cells((64, 80), np.uint16)
    source = viewer.add_image(image, name="<b>cell", colormap="green", blending="additive")
    settle(widget)
    preview = viewer.layers["<b>cell preview"]
    assert np.allclose(preview.data, 65535 * tvrecon.denoise(image), atol=0.5)
    assert viewer.layers.selection.active is source and widget.layer_box.count() == 1

    source.contrast_limits = 500, 30000
    widget.strength.slider.setValue(15)
    widget.refine.click()
    settle(widget)
    expected = 65535 * tvrecon.denoise(image, strength=2, refine=True)
    assert np.allclose(preview.data, expected, atol=0.5)
    assert preview.contrast_limits == [500, 30000] and preview.colormap.name == "green"
    widget.copy_button.click()
    command = "tvrecon denoise INPUT OUTPUT --strength 2 --refine"
    assert QApplication.clipboard().text() == command

    widget.view.setCurrentText(REMOVED)
    settle(widget)
    assert np.allclose(viewer.layers["<b>cell removed"].data, image - expected, atol=0.5)

    result = run(viewer, widget)
    assert names(viewer) == ["<b>cell", "<b>cell denoised"] and not source.visible
    assert np.array_equal(result.data, expected) and result.metadata["command"] == command
    assert result.contrast_limits == [500, 30000] and result.blending == "additive"


@pytest.mark.parametrize(("shape", "dtype"), [((48, 48), "u2"), ((48, 48, 3), "u1")])
def test_on_the_screen_the_preview_is_as_bright_and_smoother(viewer, widget, shape, dtype):
    viewer.add_image(cells(shape, dtype), scale=(2, 2), translate=(30, -70))
    shots = {}
    for view in OFF, RESULT, REMOVED:
        widget.view.setCurrentText(view)
        settle(widget)
        shots[view] = viewer.screenshot(flash=False)[..., :3].astype(float)
    before, after = shots[OFF], shots[RESULT]
    assert after.mean() == pytest.approx(before.mean(), rel=0.02)
    assert abs(np.diff(after, axis=0)).mean() < 0.6 * abs(np.diff(before, axis=0)).mean()
    assert shots[REMOVED][before.any(-1)].mean() == pytest.approx(128, abs=8)


def test_the_slider_axis_is_depth_or_time_as_the_user_says(viewer, widget):
    volume = cells((7, 32, 40), np.float32)
    viewer.add_image(volume, name="z", scale=(0.6, 200, 200), units=("um", "nm", "nm"))
    viewer.dims.set_current_step(0, 5)
    settle(widget)
    together = tvrecon.denoise(volume, spacing=(3, 1, 1))
    preview = viewer.layers["z preview"]
    assert rms(preview.data[0] - together[5]) < 1e-3
    assert preview.data_to_world((0, 0, 0)) == pytest.approx((3, 0, 0))
    assert "3 : 1 : 1" in widget.command_note.text()
    assert np.allclose(run(viewer, widget).data, together, atol=1e-5)

    widget.view.setCurrentText(RESULT)
    widget.axes.boxes[0].setCurrentIndex(1)
    viewer.dims.set_current_step(0, 2)
    settle(widget)
    assert np.allclose(viewer.layers["z preview"].data[0], tvrecon.denoise(volume[2]), atol=1e-5)
    assert shlex.split(widget.command.text())[-2:] == ["--axes", "TYX"]


def test_only_one_axis_is_depth(viewer, widget):
    viewer.add_image(cells((5, 6, 16, 16), np.uint8), axis_labels=("z", "time", "y", "x"))
    settle(widget)
    assert widget.axes.letters == "ZTYX"
    widget.axes.boxes[1].setCurrentIndex(0)
    settle(widget)
    assert widget.command.text().endswith("--axes TZYX")


def test_other_views_are_previewed_or_explained(viewer, widget):
    volume = cells((20, 24, 28), np.float32)
    viewer.add_image(volume, name="z")
    viewer.dims.order = 1, 0, 2
    viewer.dims.set_current_step(1, 9)
    settle(widget)
    assert rms(viewer.layers["z preview"].data[:, 0] - tvrecon.denoise(volume)[:, 9]) < 1e-4
    widget.axes.boxes[0].setCurrentIndex(1)
    settle(widget)
    assert names(viewer) == ["z"] and "Roll" in widget.preview_status.text()
    viewer.dims.ndisplay = 3
    settle(widget)
    assert "2D view" in widget.preview_status.text()


def test_the_preview_follows_the_view_over_a_turned_pyramid(viewer, widget, monkeypatch):
    monkeypatch.setattr("tvrecon.napari.preview._PICTURE_SIDE", 64)
    image = cells((200, 256), np.float32)
    image[100:110, 170:180] = np.nan
    levels = [da.from_array(image[::step, ::step], 64) for step in (1, 2, 4)]
    moved = [[1, 0, 5], [0, 2, 7], [0, 0, 1]]
    source = viewer.add_image(levels, name="slide", rotate=30, affine=moved, contrast_limits=(0, 1))
    settle(widget)
    viewer.scene.camera.center = source.data_to_world((112, 176))
    settle(widget)
    preview, expected = viewer.layers[-1], tvrecon.denoise(image, valid=np.isfinite(image))
    assert preview.data_to_world((3, 4)) == pytest.approx(source.data_to_world((83, 148)))
    assert np.allclose(preview.data, expected[80:144, 144:208], atol=3e-3, equal_nan=True)
    result = run(viewer, widget)
    assert result.multiscale and np.array_equal(result.level_shapes, source.level_shapes)
    assert np.array_equal(result.data[0], expected, equal_nan=True)


@pytest.fixture
def gate(monkeypatch):
    """Holds a run before its second sample, until it is set."""
    gate, calls, denoise = threading.Event(), [], tvrecon.denoise

    def held(image, **options):
        if threading.current_thread().name.startswith("tvrecon-run"):
            calls.append(image)
            assert len(calls) == 1 or gate.wait(120)
        return denoise(image, **options)

    monkeypatch.setattr(tvrecon, "denoise", held)
    gate.calls = calls
    yield gate
    gate.set()


@pytest.mark.parametrize("how", ["button", "removal", "new data"])
def test_a_run_shows_its_progress_and_can_be_ended(viewer, widget, gate, how):
    movie = cells((9, 24, 24), np.uint8)
    source = viewer.add_image(movie, name="movie", axis_labels=tuple("tyx"))
    settle(widget)
    widget.run_button.click()
    wait_until(lambda: len(gate.calls) == 2 and widget.bar.value() == 1)
    assert widget.bar.maximum() == 9 and widget.cancel_button.isVisible()
    if how == "button":
        widget.cancel_button.click()
    elif how == "removal":
        viewer.layers.remove(source)
    else:
        source.data = movie[0]
    wait_until(lambda: widget.run_status.text() == "Stopping…")
    gate.set()
    settle(widget)
    assert names(viewer) == ([] if how == "removal" else ["movie", "movie preview"])
    assert widget.run_status.text().startswith("Cancelled") and widget.run_button.isVisible()
    assert len(gate.calls) == 2


def test_closing_the_dock_ends_its_run_and_leaves_nothing(viewer, widget, gate):
    viewer.add_image(cells((9, 24, 24), np.uint8), name="movie", axis_labels=tuple("tyx"))
    settle(widget)
    widget.run_button.click()
    wait_until(lambda: len(gate.calls) == 2)
    run, _ = widget._run
    viewer.window.remove_dock_widget(widget)
    gate.set()
    viewer.dims.set_current_step(0, 1)
    wait_until(lambda: run.is_over)
    assert names(viewer) == ["movie"] and len(gate.calls) == 2 and not widget.is_busy


def test_the_box_follows_the_list_of_layers(viewer, widget):
    first = viewer.add_image(cells((16, 16), np.uint8), name="first")
    viewer.add_labels(np.zeros((16, 16), int), name="labels")
    settle(widget)
    second = viewer.add_image(cells((5, 16, 16), np.uint8), name="second")
    second.name = "renamed"
    settle(widget)
    assert [widget.layer_box.itemText(row) for row in range(2)] == ["first", "renamed"]
    assert widget.layer_box.currentText() == "first" and widget.layer_box.count() == 2
    viewer.layers.remove(first)
    settle(widget)
    assert names(viewer) == ["labels", "renamed", "renamed preview"]
    del viewer.layers["renamed preview"]
    settle(widget)
    assert names(viewer) == ["labels", "renamed"] and widget.view.currentText() == OFF


def test_a_layer_that_cannot_be_read_gives_a_sentence(viewer, widget):
    def read(block):
        if threading.current_thread() is not threading.main_thread():
            raise OSError(5, "Input/output error")
        return block

    with dask.config.set(scheduler="synchronous"):
        viewer.add_image(da.ones((16, 16)).map_blocks(read), name="lost", cache=False)
        settle(widget)
        widget.run_button.click()
        settle(widget)
    assert widget.preview_status.text() == widget.run_status.text() == "Input/output error."
    assert names(viewer) == ["lost"] and widget.run_button.isVisible()
