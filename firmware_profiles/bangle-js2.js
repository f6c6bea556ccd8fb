// heartauth's program for the Bangle.js 2. It runs beside the owner's apps, and does three things:
//
//   1. It keeps track of one unbroken wear, and holds each machine's key only while that lasts.
//   2. It answers a machine's challenge with that key, and shows every unlock on the wrist.
//   3. It sends the pulse and the motion to the machine that is connected.
//
// docs/watch-protocol.md lists the messages. This is Espruino, a subset of JavaScript: there is no
// destructuring, spread or async. A function that starts with "ram" is not read from flash at
// each call. Lines that hold only a comment are left out when the program is stored.
(function () {
  const PROTOCOL = 1;
  // Raise this with every change to the code. A machine replaces a program with a lower number.
  const VERSION = 1;

  const TICK_MS = 250;
  // A press that begins sooner than this was meant for whatever the screen showed before.
  const DELIBERATE_MS = 700;
  const NOTICE_MS = 8000;
  const HANDOVER = "heartauth.tmp";

  const storage = require("Storage");
  const settings = storage.readJSON("setting.json", true) || {};

  const saved = storage.readJSON(HANDOVER, true) || {};
  storage.erase(HANDOVER);

  // All that outlasts a change of app.
  const state = saved.state || {
    keys: {}, // For each machine, eight 32-bit words.
    machine: null, // The machine on this link, once the link has been found secure.
    name: "",
  };
  let unread = false, card = null, wear = null, phone = null;

  // The keys.

  function hmac(key, text) {
    const sha256 = data => E.toString(require("crypto").SHA256(data));
    const padded = pad => {
      const block = new Uint8Array(64);
      for (let i = 0; i < 64; i++) block[i] = (key.charCodeAt(i) | 0) ^ pad;
      return E.toString(block);
    };
    return sha256(padded(0x5c) + sha256(padded(0x36) + text));
  }

  function sign(key, text) {
    return btoa(hmac(E.toString(new Uint8Array(new Int32Array(key).buffer)), text));
  }

  function beaconKeys() {
    const keys = {};
    storage.list(/^heartauth\.m\./).forEach(name => {
      keys[name.substr(12)] = hmac(storage.read(name), "beacon");
    });
    return keys;
  }

  function answer(kind, nonce) {
    wear.check();
    const key = state.keys[state.machine];
    if (key && !wear.isFresh()) return;
    send(["answer", nonce, key ? sign(key, kind + " " + nonce) : ""]);
    if (!key || kind === "check") return;
    show({
      title: "Unlocked", color: "#0f0", text: state.name, hint: "Not you? Press the button to lock",
      ms: NOTICE_MS, onPress: () => wear.end("button"),
    });
  }

  // A change of app wipes the memory, so the keys cross it in a file, and an erased file can still
  // be read from flash. So one word of each key is masked with the next number of the random
  // generator, whose state outlasts a change of app and no restart. Nothing in the file tells a
  // right guess at the mask from a wrong one, and the machine allows one guess.
  function maskKeys() {
    const mask = Math.floor(Math.random() * 0x80000000);
    Object.keys(state.keys).forEach(machine => { state.keys[machine][0] ^= mask; });
  }

  function handOver() {
    hide();
    wear.check();
    if (!state.machine && !Object.keys(state.keys).length) return;
    const seed = E.hwRand();
    E.srand(seed);
    maskKeys();
    storage.writeJSON(HANDOVER, { state: state, wear: wear.save(), phone: phone.save() });
    E.srand(seed);
  }

  // The screen. A card lies over whatever app is running, and leaves it as it is.

  // Anything but printable ASCII could be taken for an image or a change of font.
  function plain(text) {
    const printable = c => (c >= " " && c <= "~" ? c : "?");
    return String(text).substr(0, 24).split("").map(printable).join("");
  }

  function draw(shown) {
    const screen = Graphics.createArrayBuffer(176, 176, 2, { msb: true });
    screen.palette = new Uint16Array(["#fff", "#000", shown.color, "#000"].map(c => g.toColor(c)));
    const write = (text, font, y) => {
      screen.setFont(font).drawString(screen.wrapString(text, 168).join("\n"), 88, y);
    };
    screen.setColor(2).fillRect(0, 0, 175, 35).setColor(1).setFontAlign(0, 0);
    write(shown.title, "Vector:24", 19);
    write(shown.text, shown.text.length < 8 ? "Vector:36" : "12x20", 84);
    write(shown.hint, "6x15", 154);
    // If another app covers the card, a press no longer answers it.
    const covered = () => { if (card === shown) hide(); };
    Bangle.setLCDOverlay(screen, 0, 0, { id: "heartauth", remove: covered });
  }

  // While the watch is locked, the firmware keeps a press from the apps. So the watch stays
  // locked for as long as a card wants the button, and the button is read directly.
  function watchButton(shown) {
    const shownAt = Date.now();
    let wasUp = false, pressed = false;
    return setInterval(() => {
      if (BTN1.read()) {
        pressed = pressed || wasUp;
      } else if (pressed) {
        hide();
        shown.onPress();
      } else {
        wasUp = Date.now() - shownAt >= DELIBERATE_MS;
        if (!Bangle.isLocked()) Bangle.setLocked(true);
      }
    }, 25);
  }

  function show(shown) {
    hide();
    card = shown;
    shown.wasLocked = Bangle.isLocked();
    shown.timeout = setTimeout(hide, shown.ms);
    draw(shown);
    Bangle.setLCDPower(true);
    if (shown.onPress) {
      Bangle.setLocked(true);
      shown.poll = watchButton(shown);
    }
    Bangle.buzz(shown.nonce ? 400 : 120);
  }

  function hide() {
    const shown = card;
    if (!shown) return;
    card = null;
    clearTimeout(shown.timeout);
    if (shown.poll) {
      clearInterval(shown.poll);
      Bangle.setLocked(shown.wasLocked);
    }
    Bangle.setLCDOverlay(undefined, { id: "heartauth" });
  }

  // The link.

  function isSecure() {
    const status = NRF.getSecurityStatus();
    return !!(status.connected && status.encrypted && status.bonded && status.mitm_protected);
  }

  // On a line of its own, whatever another app has left unfinished.
  function send(message) {
    "ram";
    Bluetooth.println("\n~HA" + JSON.stringify(message));
  }

  function link(machine, name) {
    state.machine = machine;
    state.name = plain(name);
    unread = false;
    wear.stream(true);
    NRF.setConnectionInterval(30); // The default of 7.5 ms crowds out the machine's headphones.
    phone.linked(machine);
  }

  function unlink() {
    hide();
    if (!state.machine) return;
    state.machine = null;
    wear.stream(false);
    NRF.setConnectionInterval("auto");
    phone.linked(null);
  }

  // Writing to a full buffer stops the watch until the link times out. That would look like
  // silence, and end the wear of anyone who walks out of range. So nothing more is sent until
  // the machine has read the last report, and what piles up meanwhile is dropped.
  function report() {
    "ram";
    const samples = wear.takeSamples(!unread);
    if (samples === null) return;
    send(["report", wear.number(), wear.lastEnding(), btoa(samples)]);
    unread = true;
  }

  function tick() {
    "ram";
    wear.tick();
    phone.tick();
    if (state.machine) report();
  }

  // What a machine can ask for, once it has said hello on a secure link.
  const ORDERS = {
    read: () => { unread = false; },
    battery: () => send(["battery", E.getBattery()]),
    key: order => {
      wear.check();
      if (order.wear && wear.number() === order.wear) state.keys[state.machine] = order.key;
      if (card && card.wantsRest) hide();
    },
    drop: () => { delete state.keys[state.machine]; },
    rest: order => show({
      title: "Hold still", color: "#ff0", text: "Rest your arm", hint: "until your pulse is found",
      ms: order.ms, wantsRest: true,
    }),
    check: order => answer("check", order.nonce),
    unlock: order => answer("unlock", order.nonce),
    approve: order => show({
      title: "Allow?", color: "#ff0", text: plain(order.who) + "\non " + state.name,
      hint: "Press the button to allow it", ms: order.ms, nonce: order.nonce,
      onPress: () => answer("approve", order.nonce),
    }),
    withdraw: order => { if (card && card.nonce === order.nonce) hide(); },
    leave: () => {
      ORDERS.drop();
      unlink();
    },
  };

  // An order is JSON in base64, so that no text of the machine's is ever read as code.
  function obey(encoded) {
    const order = JSON.parse(atob(encoded));
    if (order.do === "hello") {
      const secure = isSecure();
      unlink();
      if (secure && order.protocol === PROTOCOL) link(order.machine, order.name);
      send(["hello", PROTOCOL, VERSION, secure, settings.blerepl !== false]);
    } else if (state.machine && ORDERS[order.do]) {
      ORDERS[order.do](order);
    }
  }

  // This closes the console to all but those who have paired with a passkey from the screen.
  NRF.setSecurity({ mitm: true, display: true, lesc: true, privacy: settings.bleprivacy });
  NRF.on("passkey", passkey => show({
    title: "Pairing", color: "#0ff", text: plain(passkey),
    hint: "Type this only on your own computer or phone", ms: 30000,
  }));
  NRF.on("disconnect", unlink);

  global.heartauth = obey;
  // With "Programmable" off there is no console, and the boot code offers each line instead.
  Bluetooth.on("line", line => {
    const quoted = line.split('"');
    if (quoted[0].endsWith("heartauth(") && quoted.length === 3) obey(quoted[1]);
  });
  // It fails if the storage is full, or the program has just been replaced. The keys are then
  // lost, but the owner's apps must still get their turn.
  E.on("kill", function () {
    "ram";
    try { handOver(); } catch (error) { print("heartauth:", error); }
  });
  if (saved.state) maskKeys();
  wear = parts.wear({
    isNeeded: () => !!state.machine || Object.keys(state.keys).length > 0,
    ended: () => {
      state.keys = {};
      if (card && card.onPress) hide();
    },
  }, saved.wear);
  phone = parts.phone({
    wear: wear, hmac: hmac, show: show, beaconKeys: beaconKeys,
    machine: () => state.machine, hasKey: machine => !!state.keys[machine],
  }, saved.phone);
  if (state.machine && isSecure()) link(state.machine, state.name);
  else state.machine = null;
  wear.tick();
  setInterval(tick, TICK_MS);
})();
