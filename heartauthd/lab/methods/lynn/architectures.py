"""The networks. Each takes rows in which the channels of one moment lie side by side."""

import torch
from torch import nn

_FILTERS, _DENSE = 30, 40
_HIDDEN = 64
_DROPOUT = 0.2


class Convolutional(nn.Module):
    """The thesis's table 1: two convolutions of width 5, each followed by a pooling of 2."""

    def __init__(self, channels: int, length: int, classes: int) -> None:
        super().__init__()
        self.channels = channels
        layers: list[nn.Module] = []
        for inputs in (channels, _FILTERS):
            layers += [
                nn.Conv1d(inputs, _FILTERS, 5, stride=2, padding=2),
                nn.ReLU(),
                nn.MaxPool1d(2),
            ]
            length = (length + 1) // 2 // 2
        head = (
            nn.Flatten(),
            nn.Linear(_FILTERS * length, _DENSE),
            nn.ReLU(),
            nn.Linear(_DENSE, classes),
        )
        self.layers = nn.Sequential(*layers, *head)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.layers(rows.unflatten(1, (-1, self.channels)).transpose(1, 2))


class Recurrent(nn.Module):
    """`cell` is lstm or gru, with a leading b for both directions."""

    def __init__(self, cell: str, frame: int, classes: int) -> None:
        super().__init__()
        self.frame, self.directions = frame, 2 if cell.startswith("b") else 1
        kind = nn.LSTM if cell.endswith("lstm") else nn.GRU
        self.cells = kind(
            frame,
            _HIDDEN,
            2,
            batch_first=True,
            dropout=_DROPOUT,
            bidirectional=self.directions == 2,
        )
        self.head = nn.Sequential(
            nn.Dropout(_DROPOUT), nn.Linear(self.directions * _HIDDEN, classes)
        )

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        # Backwards in time, so that a one-way network ends on the short lags, which say most.
        _, state = self.cells(rows.unflatten(1, (-1, self.frame)).flip(1))
        last = state[0] if isinstance(state, tuple) else state
        return self.head(last[-self.directions :].transpose(0, 1).flatten(1))
