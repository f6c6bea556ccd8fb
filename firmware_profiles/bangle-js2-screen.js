// The part of the watch's program that shows a card over whatever app is running.
//
// A card has a `title` on its `color`, a `text`, a `hint` and perhaps a `detail`, and stays for
// `ms`. With `onPress` it takes the button. It gives way only to one of at least its `rank`.
parts.screen = function () {
  const RANK = { PLAIN: 0, REQUEST: 1, URGENT: 2 };
  const POLL_MS = 25;
  // A press that begins sooner than this was meant for whatever the screen showed before.
  const DELIBERATE_MS = 700;
  // An urgent card keeps the button for this long after it has gone, for a press that is late.
  const LINGER_MS = 1500;
  const OVERLAY = "heartauth";

  let card = null, poller = null;

  // Anything but printable ASCII could be taken for an image or a change of font.
  function plain(text) {
    return text.split("").map(c => (c >= " " && c <= "~" ? c : "?")).join("");
  }

  // A site's name has no spaces, so a line simply breaks where it is full.
  function linesOf(text, columns) {
    const lines = [];
    text.split("\n").map(plain).forEach(line => {
      for (let at = 0; at < line.length; at += columns) lines.push(line.substr(at, columns));
    });
    return lines;
  }

  function erase() {
    Bangle.setLCDOverlay(undefined, { id: OVERLAY });
  }

  function hide() {
    const shown = card;
    if (!shown) return;
    card = null;
    clearInterval(poller);
    if (shown.onPress) Bangle.setLocked(shown.wasLocked);
    erase();
  }

  function draw(shown) {
    const image = Graphics.createArrayBuffer(176, 176, 2, { msb: true });
    image.palette = new Uint16Array(["#fff", "#000", shown.color, "#000"].map(c => g.toColor(c)));
    const write = (lines, font, y) => image.setFont(font).drawString(lines.join("\n"), 88, y);
    image.setColor(2).fillRect(0, 0, 175, 35).setColor(1).setFontAlign(0, 0);
    write([shown.title], "Vector:24", 19);
    const large = linesOf(shown.text, 14), y = shown.detail ? 71 : 88;
    const isShort = large.length === 1 && image.setFont("Vector:36").stringWidth(large[0]) <= 168;
    if (isShort) write(large, "Vector:36", y);
    else if (large.length <= 3) write(large, "12x20", y);
    else write(linesOf(shown.text, 28), "6x15", y);
    if (shown.detail) write(linesOf(shown.detail, 28), "6x15", 128);
    write(linesOf(shown.hint, 28), "6x15", shown.detail ? 166 : 156);
    // If another app covers a card, a press no longer answers it, unless the card is urgent.
    const covered = () => {
      if (card !== shown || shown.isLingering) return;
      if (shown.rank === RANK.URGENT) draw(shown);
      else hide();
    };
    Bangle.setLCDOverlay(image, 0, 0, { id: OVERLAY, remove: covered });
  }

  // An urgent card acts at once. Any other waits for the release, as a long press means "go home".
  function pressBegan(shown) {
    if (shown.isPressed) return;
    shown.isPressed = true;
    if (shown.rank === RANK.URGENT) shown.onPress();
  }

  // While the watch is locked, the firmware keeps a press from the apps. So the watch stays
  // locked for as long as a card wants the button, and the button is read directly.
  function readButton(shown) {
    const isUrgent = shown.rank === RANK.URGENT;
    if (BTN1.read()) {
      if (shown.isReady) pressBegan(shown);
    } else if (shown.isPressed) {
      hide();
      if (!isUrgent) shown.onPress();
    } else {
      shown.isReady = isUrgent || shown.ageMs >= DELIBERATE_MS;
      if (!Bangle.isLocked()) Bangle.setLocked(true);
    }
  }

  function poll() {
    const shown = card, now = Date.now();
    shown.ageMs += Math.max(now - shown.polledAt, 0);
    shown.polledAt = now;
    if (shown.onPress) readButton(shown);
    if (card !== shown || shown.isPressed || shown.ageMs < shown.ms) return;
    if (shown.rank !== RANK.URGENT || shown.ageMs >= shown.ms + LINGER_MS) return hide();
    if (!shown.isLingering) erase();
    shown.isLingering = true;
  }

  function startTimer() {
    if (card) poller = setInterval(poll, POLL_MS);
  }

  // Returns the card as it is shown, or false if a more important one has the screen.
  function show(wanted) {
    const shown = Object.assign({ rank: RANK.PLAIN, ageMs: 0 }, wanted);
    if (card && card.rank > shown.rank) return false;
    hide();
    card = shown;
    shown.wasLocked = Bangle.isLocked();
    if (shown.onPress) Bangle.setLocked(true);
    draw(shown);
    Bangle.setLCDPower(true);
    Bangle.buzz(shown.rank === RANK.REQUEST ? 400 : 120);
    shown.polledAt = Date.now();
    startTimer();
    return shown;
  }

  // A press can fall between two polls while an app is busy, but it still wakes the watch.
  Bangle.on("lock", (isLocked, reason) => {
    if (!isLocked && reason === "button" && card && card.rank === RANK.URGENT) pressBegan(card);
  });
  return { RANK: RANK, show: show, hide: hide, card: () => card, startTimer: startTimer };
};
