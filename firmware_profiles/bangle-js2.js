// heartauth's program for the Bangle.js 2. It runs beside the owner's apps, and does three things:
//
//   1. It holds each machine's key for as long as one unbroken wear lasts.
//   2. It answers a machine's challenge with that key, and shows every unlock on the wrist.
//   3. It sends the pulse and the motion to the machine that is connected.
//
// The installer puts the other bangle-js2-*.js files before this one, as its `parts`, and leaves
// out lines that hold only a comment. docs/watch-protocol.md lists the messages.
//
// This is Espruino, a subset of JavaScript: there is no destructuring, spread or async. A function
// that starts with "ram" is not read from flash at each call.
(function () {
  const PROTOCOL = 2;
  // Raise this with every change to any part. A machine replaces a program with a lower number.
  const VERSION = 2;

  const TICK_MS = 250;
  const NOTICE_MS = 8000;
  const OPEN_CONSOLE_MS = 600000;
  const HANDOVER = "heartauth.tmp", MACHINES = "heartauth.m.";
  // A report names one by its place, which messages.py must agree with.
  const ENDINGS = "restart off no-pulse charger button stalled sensor console".split(" ");

  const storage = require("Storage");
  const readSettings = () => storage.readJSON("setting.json", true) || {};
  let saved = storage.readJSON(HANDOVER, true);
  storage.erase(HANDOVER);
  if (!saved || saved.version !== VERSION) saved = {};

  // All that outlasts a change of app.
  const state = saved.state || {
    keys: {}, // For each machine, eight 32-bit `words` and the time `until` which they hold.
    locks: {}, // The machines that have yet to hear of a press to lock.
    machine: null, // The machine on this link, once it has proved itself.
    name: "",
    ticket: 0, // From the machine's last `read`.
  };
  const screen = parts.screen();
  let channel = null, wear = null, phone = null;
  let isConsoleOpen = readSettings().blerepl !== false;
  let linkedAt = 0, isUnread = false;
  // The count of the first report of a press to lock, and whether the machine has then read it.
  let lockReportedIn = 0, hasReportedLock = false;
  // The challenge that awaits a press, and those that await a fresh sign of skin.
  let request = null, unanswered = [];

  // The keys.

  function secretOf(machine) {
    return atob(storage.read(MACHINES + machine) || "");
  }

  function beaconKeys() {
    const keys = {};
    storage.list(/^heartauth\.m\./).forEach(name => {
      const machine = name.substr(MACHINES.length);
      keys[machine] = channel.hmac(secretOf(machine), "beacon");
    });
    return keys;
  }

  function holdsKeys() {
    "ram";
    return Object.keys(state.keys).length > 0;
  }

  // Whoever has the console can read the keys, so none is held while it is open.
  function guardKeys() {
    "ram";
    if (E.getConsole() === "Bluetooth") isConsoleOpen = true;
    const timeMs = wear.now();
    for (const machine in state.keys) {
      if (isConsoleOpen) return wear.end("console");
      if (timeMs >= state.keys[machine].until) delete state.keys[machine];
    }
  }

  function wearNumber() {
    "ram";
    return isConsoleOpen ? 0 : wear.number();
  }

  // A change of app wipes the memory, so the keys cross it in a file, and an erased file can still
  // be read from flash. So each key is masked with a number from the random generator, whose state
  // outlasts a change of app and no restart. Nothing in the file tells a right guess at the mask
  // from a wrong one, and the machine allows one guess.
  //
  // Other apps may draw a few numbers in between. So the mask is the number that follows the first
  // small one, and the seed is chosen to put that at least SPARE_DRAWS away.
  const SPARE_DRAWS = 24;

  function skipToMask() {
    let skipped = 0;
    while (Math.random() * 32 >= 1) skipped++;
    return skipped;
  }

  function maskKeys() {
    const mask = Math.floor(Math.random() * 0x80000000);
    for (const machine in state.keys) state.keys[machine].words[0] ^= mask;
  }

  function handOver() {
    const card = screen.card();
    screen.hide();
    if (storage.read("heartauth.0.boot.js") === undefined) return unlink(); // It was removed.
    wear.check();
    if (readSettings().blerepl !== false) isConsoleOpen = true;
    guardKeys();
    const notice = card && !card.isPressed && card.notice;
    let seed;
    do {
      seed = E.hwRand();
      E.srand(seed);
    } while (skipToMask() < SPARE_DRAWS);
    maskKeys();
    storage.writeJSON(HANDOVER, {
      version: VERSION, state: state, notice: notice,
      channel: channel.save(), wear: wear.save(), phone: phone.save(),
    });
    E.srand(seed);
  }

  // The challenges.

  function withdrawRequest() {
    if (request && request.card === screen.card()) screen.hide();
    request = null;
  }

  // Nothing takes this card's place, so a press that is meant for it can approve nothing.
  function showNotice(notice) {
    if (request) request.card = false;
    screen.show({
      title: "Unlocked", color: "#0f0", text: notice.name, ms: NOTICE_MS, notice: notice,
      hint: "Not you?\nPress the button to lock", rank: screen.RANK.URGENT,
      onPress: () => {
        state.locks[notice.machine] = true;
        lockReportedIn = 0;
        wear.end("button");
      },
    });
  }

  // Returns whether the challenge is done with.
  function answer(challenge) {
    wear.check();
    guardKeys();
    const key = state.keys[state.machine], needsKey = challenge.proof !== "press";
    if (wear.now() > challenge.until || !(needsKey || wearNumber())) return true;
    if ((key || !needsKey) && !wear.isFresh()) return false;
    const text = challenge.proof + " " + challenge.nonce;
    const signature = key && needsKey ? channel.hmac(channel.packed(key.words), text) : "";
    channel.send(["answer", challenge.nonce, btoa(signature)]);
    if (key && challenge.proof === "unlock") {
      showNotice({ machine: state.machine, name: state.name });
    }
    return true;
  }

  function answerOrHold(challenge) {
    if (!answer(challenge)) unanswered.push(challenge);
  }

  function offerRequest() {
    const offered = request, leftMs = offered.until - wear.now();
    if (leftMs <= 0) return withdrawRequest();
    offered.card = offered.card || screen.show({
      title: "Allow?", color: "#ff0", text: offered.title, ms: leftMs, rank: screen.RANK.REQUEST,
      detail: (offered.detail ? offered.detail + "\n" : "") + "on " + state.name,
      hint: "Press the button to allow",
      onPress: () => {
        request = null;
        answerOrHold(offered);
      },
    });
  }

  function challenged(challenge) {
    challenge.until = wear.now() + challenge.ms;
    if (challenge.proof === "press" && !wearNumber()) return;
    const canApprove = challenge.proof === "approve" && state.keys[state.machine];
    if (challenge.proof !== "press" && !canApprove) return answerOrHold(challenge);
    withdrawRequest();
    request = challenge;
    offerRequest();
  }

  // The link.

  function link(machine, name, clockS) {
    state.machine = machine;
    state.name = name;
    linkedAt = wear.now();
    isUnread = false;
    lockReportedIn = 0;
    hasReportedLock = false;
    wear.stream(true);
    NRF.setConnectionInterval(30); // The default of 7.5 ms crowds out the machine's headphones.
    phone.linked(machine, clockS);
  }

  function unlink() {
    withdrawRequest();
    unanswered = [];
    channel.close();
    if (!state.machine) return;
    state.machine = null;
    wear.stream(false);
    NRF.setConnectionInterval("auto");
    phone.linked(null);
  }

  // A machine locks when a wear has ended by the button, so an old press must not be told again.
  function lastEnding() {
    const ending = isConsoleOpen ? "console" : wear.lastEnding();
    return ending === "button" && !hasReportedLock ? "off" : ending;
  }

  // Writing to a full buffer stops the watch until the link times out, which would end the wear of
  // anyone who walks out of range. So nothing more is sent until the last report has been read.
  function report() {
    "ram";
    const samples = wear.takeSamples(!isUnread);
    if (samples === null) return;
    const isLocking = state.locks[state.machine];
    const ending = isLocking ? "button" : lastEnding();
    const head = [ENDINGS.indexOf(ending) << 8 | state.ticket << 16, wearNumber()];
    const count = channel.sendBytes(channel.packed(head) + samples);
    if (isLocking && !lockReportedIn) lockReportedIn = count;
    isUnread = true;
  }

  // Nobody can be installing apps while a machine has the watch's one connection.
  function closeConsole() {
    storage.writeJSON("setting.json", Object.assign(readSettings(), { blerepl: false }));
    load();
  }

  function tick() {
    "ram";
    wear.tick();
    guardKeys();
    phone.tick();
    if (!state.machine) return;
    if (unanswered.length) unanswered = unanswered.filter(challenge => !answer(challenge));
    if (request) offerRequest();
    report();
    if (isConsoleOpen && wear.now() - linkedAt > OPEN_CONSOLE_MS) closeConsole();
  }

  const ORDERS = {
    read: order => {
      "ram";
      isUnread = false;
      state.ticket = order.ticket;
      if (lockReportedIn && order.report >= lockReportedIn) {
        delete state.locks[state.machine];
        hasReportedLock = true;
        lockReportedIn = 0;
      }
    },
    battery: () => channel.send(["battery", E.getBattery()]),
    key: order => {
      wear.check();
      guardKeys();
      if (!order.wear || order.wear !== wearNumber()) return;
      state.keys[state.machine] = { words: order.key, until: wear.now() + order.ms };
    },
    drop: () => { delete state.keys[state.machine]; },
    challenge: challenged,
    withdraw: order => {
      if (request && request.nonce === order.nonce) withdrawRequest();
    },
  };

  function obey(order, machine) {
    "ram";
    if (order.do === "start") link(machine, order.name, order.time);
    else if (state.machine && ORDERS[order.do]) ORDERS[order.do](order);
  }

  // Gadgetbridge sets the clock with a line of code, which a closed console ignores. Anyone can
  // send that line, but nothing here goes by the clock that it sets.
  function onLine(line) {
    "ram";
    if (!line.startsWith("\x10setTime(")) return channel.receiveLine(line);
    const seconds = parseFloat(line.substr(9, 14));
    if (seconds > 0 && seconds < 1e10) setTime(seconds);
  }

  // Some apps clear every timer there is, by naming none. Espruino would count a named parameter
  // among the `arguments`.
  function surviveBare(name) {
    const clear = global[name];
    global[name] = function () {
      "ram";
      if (arguments.length) return clear(arguments[0]);
      clear();
      setInterval(tick, TICK_MS);
      screen.startTimer();
    };
  }

  if (saved.state) {
    skipToMask();
    maskKeys();
    E.srand(E.hwRand()); // The generator can be run backwards, to the mask.
  }
  channel = parts.channel({
    secretOf: secretOf, greeting: ["hello", PROTOCOL, VERSION], obey: obey, closed: unlink,
  }, saved.channel);
  wear = parts.wear({
    isNeeded: () => !!state.machine || holdsKeys(),
    ended: () => {
      state.keys = {};
      withdrawRequest();
    },
  }, saved.wear);
  phone = parts.phone({
    wear: wear, hmac: channel.hmac, beaconKeys: beaconKeys, machine: () => state.machine,
  }, saved.phone);
  if (state.machine && NRF.getSecurityStatus().connected) link(state.machine, state.name);
  else unlink();
  if (saved.notice) showNotice(saved.notice);
  saved = null;

  global.heartauth = channel.receive;
  Bluetooth.on("line", onLine); // The boot code offers each line while the console is closed.
  NRF.on("disconnect", unlink);
  // It fails if the storage is full, or the program has just been replaced. The keys are then
  // lost, but the owner's apps must still get their turn.
  E.on("kill", function () {
    "ram";
    try { handOver(); } catch (error) { print("heartauth:", error); }
  });
  surviveBare("clearInterval");
  surviveBare("clearTimeout");
  guardKeys();
  wear.tick();
  setInterval(tick, TICK_MS);
})();
