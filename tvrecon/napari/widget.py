"""The dock widget: keeps the preview in step with the viewer and the controls, and starts runs."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from napari import Viewer
from napari.layers import Image
from qtpy.QtCore import QEvent, QSignalBlocker, QTimer
from qtpy.QtWidgets import QApplication, QOpenGLWidget

from tvrecon.errors import InputError, explain
from tvrecon.napari import layers
from tvrecon.napari.controls import OFF, REMOVED, Panel
from tvrecon.napari.newest import Newest
from tvrecon.napari.preview import Place, Preview, Previewer
from tvrecon.napari.stack import Choice, Stack
from tvrecon.napari.whole_run import WholeRun

_TICK_MS = 15  # between looks at the threads while they work: about one frame of the screen
_CHANGES_OF_STACK = "data", "scale", "translate", "rotate", "shear", "affine", "units"


class DenoiseWidget(Panel):
    """Events only ask for a tick, and the tick does what the state then calls for.

    So a burst of events makes one request, no layer is added or removed while napari is itself
    changing the list, and the threads never touch Qt.
    """

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # napari passes a proxy, whose layers are not identical with those in its events.
        self._viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._overlay = layers.Overlay(self._viewer)
        self._images: list[Image] = []  # those in the box
        self._axes_of: WeakKeyDictionary[Image, str] = WeakKeyDictionary()
        self._source: Image | None = None
        self._stack: Stack | None = None
        self._previewer, self._previews = Previewer(), Newest[Preview]()
        self._wanted: tuple[Place, Choice] | None = None
        self._preview: Preview | None = None
        self._run: tuple[WholeRun, Image] | None = None
        self._canvas: QOpenGLWidget | None = None
        self._is_stale = self._is_closed = False
        self._timer = QTimer(self)
        self._timer.setInterval(_TICK_MS)
        self._timer.timeout.connect(self._tick)

        self.layer_box.currentIndexChanged.connect(self._wake)
        self.axes.changed.connect(self._on_axes_chosen)
        self.strength.number.valueChanged.connect(self._wake)
        self.refine.toggled.connect(self._wake)
        self.view.currentIndexChanged.connect(self._redraw)
        self.run_button.clicked.connect(self._start_run)
        self.cancel_button.clicked.connect(self._cancel_run)
        QApplication.instance().aboutToQuit.connect(self._cancel_run)
        for event in self._viewer_events():
            event.connect(self._wake)
        self._viewer.layers.events.removing.connect(self._before_removal)
        self._wake()

    @property
    def choice(self) -> Choice:
        return Choice(self.strength.number.value(), self.refine.isChecked())

    @property
    def is_busy(self) -> bool:
        return self._timer.isActive()

    def event(self, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.Show, QEvent.Type.Hide):
            window = self
            while window.parent() is not None:  # A floating dock is a window, but has a parent.
                window = window.parent()
            self._canvas = self._canvas or window.findChild(QOpenGLWidget)
            self._wake()
        elif event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._close()  # That is all that napari tells a widget whose dock is closed.
        return super().event(event)

    def _viewer_events(self) -> list[Any]:
        dims, listed = self._viewer.dims.events, self._viewer.layers.events
        moved = self._viewer.scene.camera.events.center
        return [dims.point, dims.order, dims.ndisplay, moved, listed.inserted, listed.removed]

    def _wake(self, *_: Any) -> None:
        if not (self._is_closed or self._timer.isActive()):
            self._timer.start()

    def _tick(self) -> None:
        self._timer.stop()
        self._list_layers()
        self._follow_source()
        self._follow_run()
        self._request_preview()
        self._take_preview()
        self._describe_command()
        if self._run or self._previews.is_busy:
            self._wake()

    def _close(self) -> None:
        self._is_closed = True
        self._timer.stop()
        self._cancel_run()
        self._set_source(None)
        for event in self._viewer_events():
            event.disconnect(self._wake)
        self._viewer.layers.events.removing.disconnect(self._before_removal)
        self._previews.close()

    def _before_removal(self, *_: Any) -> None:
        """napari frees a layer's textures in whichever OpenGL context is current.

        Unless that is the canvas's, Mesa's software renderer crashes at the next draw.
        """
        if self._canvas is not None:
            self._canvas.makeCurrent()

    # The layer

    def _list_layers(self) -> None:
        listed = self._viewer.layers
        images = [
            each for each in listed if isinstance(each, Image) and not layers.is_preview(each)
        ]
        names = [self.layer_box.itemText(row) for row in range(self.layer_box.count())]
        if images == self._images and names == [image.name for image in images]:
            return
        liked = [self._chosen_layer(), listed.selection.active, *reversed(images)]
        self._images = images
        with QSignalBlocker(self.layer_box):
            self.layer_box.clear()
            self.layer_box.addItems([image.name for image in images])
            self.layer_box.setCurrentIndex(
                next((images.index(x) for x in liked if x in images), -1)
            )

    def _chosen_layer(self) -> Image | None:
        return self._images[self.layer_box.currentIndex()] if self._images else None

    def _follow_source(self) -> None:
        if self._chosen_layer() is not self._source:
            self._set_source(self._chosen_layer())
        if (source := self._source) is not None and self._stack is None:
            axes = self._axes_of.get(source, "")
            axes = axes if len(axes) == source.ndim else layers.likely_axes(self._viewer, source)
            self._stack = layers.stack_of(source, axes)
            self.axes.reset(axes, self._stack.shape)
        self.run_button.setEnabled(source is not None)

    def _set_source(self, source: Image | None) -> None:
        for layer, action in (self._source, "disconnect"), (source, "connect"):
            if layer is not None:
                for name in _CHANGES_OF_STACK:
                    getattr(layer.events[name], action)(self._forget_stack)
                for name in (*layers.LOOK, "name"):
                    getattr(layer.events[name], action)(self._redraw)
        self._source = source
        self.axes.reset("", ())
        self._forget_stack()
        self._stop_previewing("")

    def _on_axes_chosen(self) -> None:
        self._axes_of[self._source] = self.axes.letters
        self._forget_stack()

    def _forget_stack(self, *_: Any) -> None:
        self._stack, self._previewer = None, Previewer()
        self._wake()

    def _describe_command(self) -> None:
        stack, note = self._stack, ""
        self.command.setText(stack.command(self.choice) if stack else "")
        self.copy_button.setEnabled(stack is not None)
        if stack and ("Z" in stack.axes or len(set(stack.spacing)) > 1):
            ratio = " : ".join(f"{step:.3g}" for step in stack.spacing)
            note = f"It reads the voxel size from each file. This layer's scale is {ratio}."
        self.command_note.setText(note)

    # The preview

    def _request_preview(self) -> None:
        if self._overlay.layer is not None and self._overlay.layer not in self._viewer.layers:
            self._overlay.remove()
            self.view.setCurrentText(OFF)  # The user has deleted it.
        if self._stack is None:
            return self._stop_previewing("Open an image.")
        if self.view.currentText() == OFF or not self.isVisible():
            return self._stop_previewing("")
        try:
            wanted = layers.place_in_view(self._viewer, self._source, self._stack), self.choice
        except InputError as error:
            return self._stop_previewing(str(error))
        if wanted != self._wanted:
            self._wanted = wanted
            self._previews.request(self._previewer.previews(*wanted))
            if self._preview is None or self._preview.place != wanted[0]:
                self.preview_status.setText("Working…")

    def _stop_previewing(self, reason: str) -> None:
        self._previews.drop()
        self._wanted = self._preview = None
        self._overlay.remove()
        self.preview_status.setText(reason)

    def _redraw(self, *_: Any) -> None:
        self._is_stale = True
        self._wake()

    def _take_preview(self) -> None:
        news = self._previews.take()
        if self._wanted is None:
            return
        place, choice = self._wanted
        if isinstance(news, Exception):
            self._stop_previewing(explain(news))
            self._wanted = place, choice  # It is not tried again.
        elif news is not None and news.place == place:
            # One for an earlier strength is shown too, so that the picture follows a drag.
            self._preview, self._is_stale = news, True
        if self._preview is None or self._preview.place != place:
            return
        if self._is_stale:
            self._is_stale = False
            removed = self.view.currentText() == REMOVED
            self._overlay.show(self._source, self._preview, removed=removed)
        self.preview_status.setText(_describe(self._preview, choice))

    # The whole stack

    def _start_run(self) -> None:
        self._follow_source()
        if self._stack is not None and self._run is None:
            self._run = WholeRun(self._stack, self.choice), self._source
            self.show_running(True)
            self._wake()

    def _cancel_run(self) -> None:
        if self._run is not None:
            self._run[0].cancel()

    def _follow_run(self) -> None:
        if self._run is None:
            return
        run, source = self._run
        is_gone = source not in self._images or layers.full_size_data(source) is not run.stack.data
        if is_gone:
            run.cancel()
        if not run.is_over:
            self.bar.setRange(0, run.total if run.total > 1 else 0)  # Up to 0, it only moves.
            self.bar.setValue(run.done)
            self.run_status.setText(
                "Stopping…" if run.is_cancelled else f"Denoising {source.name}…"
            )
            return
        self._run = None
        self.show_running(False)
        if run.is_cancelled:
            self._wanted = None  # The preview may have been stopped with it.
            reason = f": {source.name} was removed or changed" if is_gone else ""
            self.run_status.setText(f"Cancelled{reason}.")
            return
        try:
            layer = layers.add_result(self._viewer, source, run.result(), run.stack, run.choice)
        except Exception as error:
            self.run_status.setText(explain(error))
            return
        self.run_status.setText(f"Added {layer.name}.")
        if source is self._source:
            self.view.setCurrentText(OFF)  # It would cover the result.


def _describe(preview: Preview, wanted: Choice) -> str:
    if preview.choice != wanted:
        return "Refining…" if wanted.refine else "Working…"
    text = f"The noise is about {preview.sigma:.3g}." if preview.sigma else "No noise was found."
    if not preview.place.is_whole_slice:
        text += " The preview covers the middle of the view; pan to move it."
    return text
