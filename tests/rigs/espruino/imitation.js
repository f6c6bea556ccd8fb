// As much of Espruino as the program and its installer use, in plain Node. firmware.js is the
// real thing, with the same interface.
"use strict";
const crypto = require("crypto"), EventEmitter = require("events"), vm = require("vm");
const zlib = require("zlib");

const bytesOf = data => Buffer.from(data, "latin1");

function storageOn(files) {
  const storage = {
    read: name => files.get(name),
    erase: name => { files.delete(name); },
    list: pattern => [...files.keys()].filter(name => !pattern || pattern.test(name)),
    readJSON(name) {
      try { return JSON.parse(files.get(name)); } catch { return undefined; }
    },
    writeJSON: (name, value) => storage.write(name, JSON.stringify(value)),
    write(name, data, offset = 0, size = 0) {
      if (name.length > 28) throw new Error("Filename too long");
      const before = offset ? files.get(name) : "\xff".repeat(size);
      files.set(name, before.slice(0, offset) + data + before.slice(offset + data.length));
      return true;
    },
  };
  return storage;
}

// A tag that does not match gives no exception.
const AES = {
  ccmEncrypt(text, key, nonce, authTagLength) {
    const cipher = crypto.createCipheriv("aes-128-ccm", bytesOf(key), nonce, { authTagLength });
    const data = Buffer.concat([cipher.update(bytesOf(text)), cipher.final()]);
    return { data, tag: cipher.getAuthTag() };
  },
  ccmDecrypt(data, key, nonce, tag) {
    const options = { authTagLength: tag.length };
    const cipher = crypto.createDecipheriv("aes-128-ccm", bytesOf(key), nonce, options);
    try {
      return Buffer.concat([cipher.setAuthTag(bytesOf(tag)).update(bytesOf(data)), cipher.final()]);
    } catch {
      return undefined;
    }
  },
};

// The same checksum as gzip's, which Node offers by itself only from version 20.
function crc32(text) {
  const packed = zlib.gzipSync(bytesOf(text));
  return packed.readUInt32LE(packed.length - 8);
}

function graphics() {
  const screen = { stringWidth: text => 20 * text.length };
  for (const name of ["setColor", "fillRect", "setFont", "setFontAlign", "drawString"]) {
    screen[name] = () => screen;
  }
  return screen;
}

module.exports = async function start(clock, output, _folder, flash) {
  // These outlast a change of app, as they do in the firmware.
  const files = flash || new Map();
  let random = crypto.randomInt(2 ** 31), locked = false, down = false, typed = "";
  let scope, timers, watches, loading;

  function attempt(action) {
    try { action(); } catch (error) { output(`Uncaught ${error}\r\n>`); }
  }

  function timer(repeats) {
    return (action, ms) => {
      const id = timers.next++;
      timers.set(id, { action, ms, repeats, at: clock.now + ms });
      return id;
    };
  }

  function moduleIn(source) {
    return vm.runInContext(`(exports => {${source}\nreturn exports; })({})`, scope);
  }

  function boot() {
    [timers, watches, loading] = [Object.assign(new Map(), { next: 1 }), [], false];
    const options = { powerSave: true };
    const emitter = methods => Object.assign(new EventEmitter(), methods, {
      on(name, listener) { this.addListener(name, listener); },
    });
    const clear = (...ids) => { if (ids.length) timers.delete(ids[0]); else timers.clear(); };
    let overlay = {};
    const modules = {
      Storage: storageOn(files),
      crypto: { SHA256: data => crypto.createHash("sha256").update(bytesOf(data)).digest() },
    };
    scope = vm.createContext({
      require: name => modules[name] ??= moduleIn(files.get(name)),
      AES,
      process: { env: { VERSION: "2v29", HWVERSION: 2 } },
      atob: text => Buffer.from(text, "base64").toString("latin1"),
      btoa: data => bytesOf(data).toString("base64"),
      print: text => output(`${text}\r\n`),
      load: () => { loading = true; },
      setTimeout: timer(false), setInterval: timer(true), clearTimeout: clear, clearInterval: clear,
      setWatch: action => watches.push(action),
      BTN1: { read: () => down },
      USB: { write: output },
      LoopbackA: emitter(), Bluetooth: emitter(), NRF: emitter(),
      Graphics: { createArrayBuffer: graphics },
      g: { toColor: () => 0 },
      E: emitter({
        hwRand: () => crypto.randomBytes(4).readInt32LE(),
        srand: seed => { random = seed >>> 1; },
        toString: data => bytesOf(data).toString("latin1"),
        toUint8Array: text => Uint8Array.from(bytesOf(text)),
        CRC32: crc32,
      }),
      Bangle: emitter({
        getOptions: () => ({ ...options }),
        setOptions: changed => Object.assign(options, changed),
        setPollInterval: () => { options.powerSave = false; },
        isLocked: () => locked,
        setLocked: value => { locked = value; },
        setLCDPower() {},
        setLCDOverlay(image, x, _y, given) {
          const next = (image ? given : x) || {};
          if (!image && next.id !== overlay.id) return;
          if (next.id !== overlay.id && overlay.remove) timer(false)(overlay.remove, 0);
          overlay = image ? next : {};
        },
      }),
    });
    vm.runInContext("global = this; ({ Date, Math })", scope).Date.now = () => clock.now;
    vm.runInContext("Math", scope).random = () => {
      random = (Math.imul(random, 1103515245) + 12345) & 0x7fffffff;
      return random / 2 ** 31;
    };
    if (files.has(".boot0")) attempt(() => vm.runInContext(files.get(".boot0"), scope));
  }

  function idle() {
    if (loading) {
      attempt(() => scope.E.emit("kill"));
      boot();
    }
    for (const [id, due] of [...timers]) {
      if (due.at > clock.now || !timers.has(id)) continue;
      if (due.repeats) due.at = Math.max(due.at + due.ms, clock.now + 1);
      else timers.delete(id);
      attempt(due.action);
    }
    if (loading) return idle();
    return Math.min(...[...timers.values()].map(due => due.at));
  }

  boot();
  return {
    idle,
    flash: () => files,
    type(device, text) {
      if (device === "board") return attempt(() => scope.LoopbackA.emit("data", text));
      for (const character of text) {
        typed = character === "\x03" ? "" : typed + character;
        if (character !== "\n") continue;
        const line = typed;
        typed = "";
        attempt(() => vm.runInContext(line.replace("\x10", ""), scope));
        idle();
      }
    },
    // A press on a locked watch only wakes it.
    button(pressed) {
      down = pressed;
      if (pressed && !locked) watches.forEach(attempt);
      else if (pressed) attempt(() => scope.Bangle.emit("lock", locked = false, "button"));
    },
    screen: () => null,
  };
};
