"""What a newcomer runs first: the README's three commands, and the demo."""

import re
import shlex
from pathlib import Path

README = (Path(__file__).parents[2] / "README.md").read_text()


def test_the_readmes_three_commands_end_as_it_says(heartauth):
    block = next(b for b in re.findall(r"```sh\n(.*?)```", README, re.DOTALL) if "acdct" in b)
    lines = [line for line in block.splitlines() if line.startswith("heartauth ")]
    codes = [int(re.search(r"# exit code (\d)", line)[1]) for line in lines]
    assert codes == [0, 0, 1]
    for line, code in zip(lines, codes, strict=True):
        heartauth(*shlex.split(line, comments=True)[1:], code=code)


def test_the_demo_tells_each_story_and_leaves_nothing_behind(heartauth):
    story = heartauth("demo").stdout
    watch = [
        *("BANGLE.JS", "unlock refused", "buzzes", "unlock granted", "sudo granted"),
        *("walked away; the session locks", "unlock refused", "unlock granted"),
        *("the session locks", "unlock refused"),
    ]
    strap = [
        *("CHEST STRAP", "owner: match", "stranger: no-match", "refused", "granted"),
        *("walked away; the session locks", "refused", "is back", "granted"),
        *("locks", "has resumed", "granted", "someone else", "refused"),
    ]
    sports_watch = ["SPORTS WATCH", "refused", "the session locks"]
    thesis = [
        *("SANTOS", "enrolled with acdct", "owner: match", "stranger: no-match"),
        *("PAM login refused", "PAM login granted", "the session locks", "PAM login refused"),
    ]
    for beat in ("simulated", *watch, *strap, *sports_watch, *thesis):
        assert beat in story
        story = story.partition(beat)[2]
    assert not heartauth.home.exists()
