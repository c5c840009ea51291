"""What the dock widget looks like. Nothing here knows of napari or of denoising."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QSlider,
    QWidget,
)

RESULT, REMOVED, OFF = "The result", "What was removed", "Off"
_TICKS = 50  # of the slider for a factor of ten, which is how far it goes either way
_ROLES = {
    "Z": "Depth: denoise together",
    "T": "Time: each by itself",
    "C": "Channels: each by itself",
}


def text_label() -> QLabel:
    """It wraps, can be selected, and takes no layer's name for markup."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    return label


class StrengthControl(QWidget):
    """A logarithmic slider with 1 in its middle, and the number, which can be typed."""

    def __init__(self) -> None:
        super().__init__()
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(-_TICKS, _TICKS)
        self.number = QDoubleSpinBox()
        self.number.setRange(0.1, 10)
        self.number.setSingleStep(0.05)
        self.number.setValue(1)
        self.number.setKeyboardTracking(False)
        self.setToolTip("Multiplies the automatic weight. More smooths more.")
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self.slider, 1)
        row.addWidget(self.number)
        self.slider.valueChanged.connect(self._follow_slider)
        self.number.valueChanged.connect(self._follow_number)

    def _follow_slider(self, tick: int) -> None:
        self.number.setValue(10 ** (tick / _TICKS))

    def _follow_number(self, strength: float) -> None:
        if round(10 ** (self.slider.value() / _TICKS), 2) != strength:
            with QSignalBlocker(self.slider):
                self.slider.setValue(round(_TICKS * math.log10(strength)))


class AxesControl(QWidget):
    """For each axis before Y and X, a box that says what it is."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.boxes: list[QComboBox] = []
        self._form = QFormLayout(self)
        self._form.setContentsMargins(0, 0, 0, 0)

    @property
    def letters(self) -> str:
        return "".join(box.currentData() for box in self.boxes) + "YX"

    def reset(self, letters: str, shape: Sequence[int]) -> None:
        while self._form.rowCount():
            self._form.removeRow(0)
        self.boxes = []
        for letter, size in zip(letters[:-2], shape, strict=False):
            box = QComboBox()
            for role, text in _ROLES.items():
                box.addItem(text, role)
            box.setCurrentIndex(box.findData(letter))
            box.currentIndexChanged.connect(self._keep_one_of_each)
            self._form.addRow(f"Axis of {size}", box)
            self.boxes.append(box)
        self.setVisible(bool(self.boxes))

    def _keep_one_of_each(self) -> None:
        """There is one depth and one axis of channels: the box that had the role gives it up."""
        chosen = self.sender()
        for box in self.boxes:
            if box is not chosen and box.currentData() == chosen.currentData():
                with QSignalBlocker(box):
                    box.setCurrentIndex(box.findData("T"))
        self.changed.emit()


class Panel(QWidget):
    """All controls, laid out."""

    def __init__(self) -> None:
        super().__init__()
        self.layer_box, self.axes, self.strength = QComboBox(), AxesControl(), StrengthControl()
        self.layer_box.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.refine = QCheckBox("Refine: keeps more texture, takes longer")
        self.view = QComboBox()
        self.view.addItems([RESULT, REMOVED, OFF])
        self.preview_status, self.run_status = text_label(), text_label()
        self.run_button, self.cancel_button = QPushButton("Denoise all"), QPushButton("Cancel")
        self.bar = QProgressBar()
        self.command, self.command_note = text_label(), text_label()
        self.command.setStyleSheet("font-family: Menlo, Consolas, monospace")
        self.copy_button = QPushButton("Copy the command")
        self.copy_button.clicked.connect(self._copy_command)

        form = QFormLayout(self)
        form.addRow("Layer", self.layer_box)
        form.addRow(self.axes)
        form.addRow("Strength", self.strength)
        form.addRow(self.refine)
        form.addRow("Preview", self.view)
        form.addRow(self.preview_status)
        form.addRow(self.run_button)
        form.addRow(self.cancel_button, self.bar)
        form.addRow(self.run_status)
        form.addRow(QLabel("The same for a file or a folder:"))
        form.addRow(self.command)
        form.addRow(self.command_note)
        form.addRow(self.copy_button)
        self.show_running(False)

    def show_running(self, is_running: bool) -> None:
        self.run_button.setVisible(not is_running)
        self.cancel_button.setVisible(is_running)
        self.bar.setVisible(is_running)

    def _copy_command(self) -> None:
        QApplication.clipboard().setText(self.command.text())
