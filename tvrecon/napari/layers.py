"""From a napari layer to a stack, and from results to layers that match their source."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tvrecon.errors import InputError
from tvrecon.napari.preview import Place, Preview
from tvrecon.napari.stack import SPACE, Choice, Stack, guess_axes

if TYPE_CHECKING:
    from napari import Viewer
    from napari.layers import Image

LOOK = "contrast_limits", "gamma", "colormap", "interpolation2d"
_GEOMETRY = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"
_REMOVED_RANGE = 3  # What was removed goes from black to white over ± this many sigmas.
_PREVIEW_MARK = "tvrecon preview"  # a key in the layer's metadata


def full_size_data(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def likely_axes(viewer: Viewer, layer: Image) -> str:
    """Readers put the names of the axes on the layer, or on the viewer's sliders."""
    names = zip(layer.axis_labels, viewer.dims.axis_labels[-layer.ndim :], strict=False)
    labels = [own if own.isalpha() else sliders for own, sliders in names]
    return guess_axes(full_size_data(layer).shape[: layer.ndim], labels)


def stack_of(layer: Image, axes: str) -> Stack:
    steps = zip(layer.scale, layer.units, strict=True)
    scale = tuple(_converted(step, unit, layer.units[-1]) for step, unit in steps)
    return Stack(full_size_data(layer), axes, scale)


def _converted(length: float, unit: Any, to: Any) -> float:
    """As it is, if the units measure different things."""
    return float((length * unit).m_as(to) if unit.is_compatible_with(to) else length)


def place_in_view(viewer: Viewer, layer: Image, stack: Stack) -> Place:
    """Raises an `InputError` that says why, if the view is none that can be previewed."""
    dims = viewer.dims
    displayed = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]
    if dims.ndisplay != 2:
        raise InputError("The preview shows a slice. Switch napari to its 2D view.")
    if any(axis < 0 or stack.axes[axis] not in SPACE for axis in displayed):
        raise InputError("The preview shows a slice in space. Roll napari's axes back to one.")
    world = np.array(dims.point, float)
    world[list(dims.displayed)] = viewer.scene.camera.center[-2:]
    units = (dims.units or layer.units)[-layer.ndim :]
    point = list(map(_converted, world[-layer.ndim :], units, layer.units))
    return Place.around(stack, layer.world_to_data(point), displayed)


def is_preview(layer: Any) -> bool:
    return _PREVIEW_MARK in layer.metadata


def add_result(viewer: Viewer, source: Image, result: Any, stack: Stack, choice: Choice) -> Image:
    if source.multiscale:
        steps = np.round(source.downsample_factors).astype(int)
        levels = [result[tuple(slice(None, None, step) for step in row)] for row in steps]
    layer = viewer.add_image(
        levels if source.multiscale else result,
        name=f"{source.name} denoised",
        metadata={"command": stack.command(choice)},
        **_copied(source, *_GEOMETRY, *LOOK, "rgb", "multiscale", "blending", "opacity"),
    )
    layer.contrast_limits_range = source.contrast_limits_range
    source.visible = False  # Where channels are added up, it would shine through.
    return layer


class Overlay:
    """The layer that covers a place of the source with its preview."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._made_for: Stack | None = None
        self.layer: Image | None = None

    def show(self, source: Image, preview: Preview, *, removed: bool) -> None:
        pixels, look = preview.after, _copied(source, *LOOK)
        if removed:
            pixels, look = _removed(preview, source)
        look["name"] = f"{source.name} {'removed' if removed else 'preview'}"
        corner = source.affine.inverse(source.data_to_world(preview.place.corner))
        if self._made_for is not preview.place.stack:
            self.remove()
        if self.layer is None:
            self._made_for = preview.place.stack
            selected = list(self._viewer.layers.selection)
            self.layer = self._viewer.add_image(
                pixels,
                metadata={_PREVIEW_MARK: True},
                blending="translucent_no_depth",
                **_copied(source, *_GEOMETRY, "rgb") | look | {"translate": corner},
            )
            self._viewer.layers.selection = selected  # napari's controls stay with the source.
            return
        if not np.array_equal(corner, self.layer.translate):
            self.layer.translate = corner
        self.layer.data = pixels
        for name, value in look.items():
            if getattr(self.layer, name) != value:
                setattr(self.layer, name, value)

    def remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)


def _copied(layer: Image, *names: str) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in names}


def _removed(preview: Preview, source: Image) -> tuple[np.ndarray, dict[str, Any]]:
    """And its look, in which mid-grey is no change."""
    with np.errstate(invalid="ignore"):
        difference = np.nan_to_num(preview.before - preview.after.astype(float))
    reach = _REMOVED_RANGE * preview.sigma or 1.0
    limits = [-reach, reach]
    if source.rgb:  # Colours cannot be negative, so they are spread over the source's range.
        difference, limits = (
            np.interp(difference, limits, source.contrast_limits),
            source.contrast_limits,
        )
        difference[..., 3:] = preview.before[..., 3:]
    look = {"contrast_limits": limits, "gamma": 1.0, "colormap": "gray"}
    return difference.astype(preview.after.dtype), look
