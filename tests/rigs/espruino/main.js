// Runs one watch on a clock that only moves when it is told to: node main.js [EMULATOR APPS].
// Those are the folders with the maker's emulator and with BangleApps.
// Each line on stdin is a list of steps, [milliseconds, what, data]. Each is answered with one line
// that lists what came of them, as [milliseconds, what, data] too.
"use strict";
const fs = require("fs"), path = require("path"), readline = require("readline");

const [folder, apps] = process.argv.slice(2);
const start = require(folder ? "./firmware.js" : "./imitation.js");
const BOARD = ["sensors.js", "scanning.js", "board.js"];
const EPOCH_MS = 1.8e12;
const clock = { now: EPOCH_MS };
let watch, world, news = [], note = null, dueAt = 0, booted = false;
let isProgrammable = true;

const elapsedMs = () => clock.now - EPOCH_MS;
const tell = (what, data) => watch.type("board", JSON.stringify([what, data]) + "\n");

function output(text) {
  for (const character of text) {
    if (character === "\x01") note = "";
    else if (character === "\x02") {
      const [what, data] = JSON.parse(note);
      booted ||= what === "boot";
      if (what === "programmable") isProgrammable = data;
      news.push([elapsedMs(), what, data ?? null]);
      note = null;
    } else if (note !== null) note += character;
    else if (news.at(-1)?.[1] === "console") news.at(-1)[2] += character;
    else news.push([elapsedMs(), "console", character]);
  }
}

// Nothing else runs while an app loads.
function settle() {
  dueAt = watch.idle();
  if (!booted || !world) return;
  booted = false;
  clock.now += world.load_ms;
  tell("world", world);
  tell("boot", null);
  settle();
}

async function powerOn() {
  watch = await start(clock, output, folder, watch?.flash());
  watch.type("console", `\x10E.srand(${Math.floor(Math.random() * 2 ** 31)})\n`);
}

function store(name, text) {
  for (let at = 0; at < text.length; at += 512) {
    tell("write", [name, btoa(text.substr(at, 512)), at, text.length]);
    watch.idle();
  }
}

// What a watch holds as it is sold, and with the app for Gadgetbridge.
function ownersFiles() {
  const read = (...parts) => fs.readFileSync(path.join(...parts), "latin1");
  if (!apps) return { "bootupdate.js": read(__dirname, "boot.js"), "setting.json": "{}" };
  return {
    "bootupdate.js": read(apps, "apps/boot/bootupdate.js").replaceAll("'.boot0'", "'.bootw'"),
    "setting.json": read(apps, "apps/setting/settings.min.json"),
    "android.boot.js": read(apps, "apps/android/boot.js"),
    android: read(apps, "apps/android/lib.js"),
    messages: read(apps, "apps/messages/lib.js"),
  };
}

const STEPS = {
  wait() {},
  uart: text => (isProgrammable ? watch.type("console", text) : tell("data", btoa(text))),
  store: file => store(...file),
  button: down => watch.button(down),
  world: data => tell("world", world = data),
  restart: powerOn,
  stall(ms) { clock.now += ms; },
  screen: () => news.push([elapsedMs(), "screen", watch.screen()]),
};

async function take([atMs, what, data]) {
  if (atMs < elapsedMs() && (what === "ppg" || what === "accel")) return; // It was busy.
  const at = EPOCH_MS + atMs;
  while (dueAt <= at) {
    clock.now = Math.max(clock.now, dueAt);
    settle();
  }
  clock.now = Math.max(clock.now, at);
  await (STEPS[what] ?? (given => tell(what, given)))(data);
  settle();
}

async function main() {
  await powerOn();
  const read = name => fs.readFileSync(path.join(__dirname, name), "utf8");
  const board = `(function (parts) {\n${BOARD.map(read).join("")}})([]);`;
  for (let at = 0; at < board.length; at += 512) {
    const chunk = `atob("${Buffer.from(board.substr(at, 512)).toString("base64")}")`;
    const write = `write(".boot0",${chunk},${at},${board.length})`;
    watch.type("console", `\x10require("Storage").${write}\n`);
  }
  watch.type("console", "\x10load()\n");
  settle();
  Object.entries(ownersFiles()).forEach(file => store(...file));
  news = [];
  for await (const line of readline.createInterface({ input: process.stdin })) {
    for (const step of JSON.parse(line)) await take(step);
    process.stdout.write(JSON.stringify(news) + "\n");
    news = [];
  }
}
main();
