"""Draws docs/start.png: the real `heartauth start` in a terminal, with an emulated Polar H10.

It needs root. It says yes to each question until the ECG has been shown, and stops at the next.
"""

import os
import pty
import re
import select
import termios
from pathlib import Path

import matplotlib
import pyte
from PIL import Image, ImageDraw, ImageFont

from benchmarks.emulation import scene
from benchmarks.manual import DOCS
from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer

_COLUMNS, _ROWS, _PATIENCE_S = 108, 60, 120
_CELL_WIDTH_PX, _CELL_HEIGHT_PX, _FONT_PX, _MARGIN_PX = 9, 19, 15, 14
_PAPER, _INK = "#14171c", "#d8dee9"
_FONT = Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSansMono.ttf")
_QUESTION = re.compile(r"\[y/n\]:$", re.IGNORECASE)
_BRAILLE = re.compile("[\u2800-\u28ff]")
# The column and row of each bit of a Braille character. The font has no such characters.
_DOTS = ((0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3))


def _lines_up_to_the_trace(keyboard: int) -> list[str]:
    screen = pyte.Screen(_COLUMNS, _ROWS)
    stream, answered_row = pyte.ByteStream(screen), None
    stream.feed(b"$ sudo heartauth start\r\n")
    while select.select([keyboard], [], [], _PATIENCE_S)[0]:
        try:
            stream.feed(os.read(keyboard, 65536))
        except OSError:  # The command has ended.
            break
        lines = [line.rstrip() for line in screen.display[: screen.cursor.y + 1]]
        if _QUESTION.search(lines[-1]) and screen.cursor.y != answered_row:
            if any(map(_BRAILLE.search, lines)):
                return lines
            answered_row = screen.cursor.y
            os.write(keyboard, b"y\n")
    raise SystemExit("\n".join(["start showed no ECG:", *screen.display]).rstrip())


def _draw(lines: list[str]) -> Image.Image:
    size = (_COLUMNS * _CELL_WIDTH_PX, len(lines) * _CELL_HEIGHT_PX)
    picture = Image.new("RGB", tuple(side + 2 * _MARGIN_PX for side in size), _PAPER)
    pen, font = ImageDraw.Draw(picture), ImageFont.truetype(_FONT, _FONT_PX)
    for row, line in enumerate(lines):
        for column, character in enumerate(line):
            left, top = _MARGIN_PX + column * _CELL_WIDTH_PX, _MARGIN_PX + row * _CELL_HEIGHT_PX
            if not _BRAILLE.match(character):
                pen.text((left, top), character, _INK, font)
                continue
            for bit, (across, down) in enumerate(_DOTS):
                if ord(character) >> bit & 1:
                    x = left + across * _CELL_WIDTH_PX // 2
                    y = top + down * _CELL_HEIGHT_PX // 4
                    pen.rectangle((x, y, x + 1, y + 1), _INK)
    return picture


def main() -> None:
    with scene() as here:
        here.heartauth.start_daemon()
        here.bring(H10(Wearer.simulated("nobody", duration_s=300), speed=1))
        keyboard, terminal = pty.openpty()
        termios.tcsetwinsize(terminal, (_ROWS, _COLUMNS))
        here.heartauth.start(
            *("start", "--root", here.heartauth.home.parent),
            **dict.fromkeys(("stdin", "stdout", "stderr"), terminal),
            env={"SUDO_USER": "nobody", "TERM": "xterm", "COLUMNS": str(_COLUMNS)},
        )
        os.close(terminal)
        lines = _lines_up_to_the_trace(keyboard)
    _draw(lines).quantize(32).save(DOCS / "start.png", optimize=True)


if __name__ == "__main__":
    main()
