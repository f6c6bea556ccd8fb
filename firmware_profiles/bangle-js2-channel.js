// The part of the watch's program that authenticates a machine, and encrypts all that they say.
// channel.py is the other end, and docs/watch-protocol.md describes both.
//
// `host.secretOf(machine)` gives the secret that is shared with a machine, if there is one.
// `host.greeting` is our first message, and `host.obey(order)` is given each authentic order.
// `host.closed()` is called when a new handshake ends the session before it.
parts.channel = function (host, saved) {
  const COUNT_BYTES = 4, NONCE_BYTES = 16, KEY_BYTES = 16, TAG_BYTES = 16;

  // The keys are in base64, since the session crosses a change of app as JSON.
  let session = saved || null;

  function packed(words) {
    "ram";
    return E.toString(new Uint8Array(new Uint32Array(words).buffer));
  }

  function random(byteCount) {
    return packed(new Uint32Array(byteCount / 4).map(() => E.hwRand()));
  }

  // HMAC-SHA-256, for a key of at most 64 bytes.
  function hmac(key, text) {
    const sha256 = data => E.toString(require("crypto").SHA256(data));
    const block = new Uint8Array(64);
    block.set(E.toUint8Array(key));
    const padded = pad => packed(new Uint32Array(block.buffer).map(word => word ^ pad));
    return sha256(padded(0x5c5c5c5c) + sha256(padded(0x36363636) + text));
  }

  function nonceOf(count) {
    "ram";
    return new Uint8Array(new Uint32Array([count, 0, 0]).buffer);
  }

  function sealed(count, text) {
    "ram";
    const result = AES.ccmEncrypt(text, atob(session.sendKey), nonceOf(count), TAG_BYTES);
    return E.toString(result.data) + E.toString(result.tag);
  }

  // On a line of its own, whatever another app has left unfinished.
  function write(count, body) {
    "ram";
    Bluetooth.println("\n~HA" + btoa(packed([count]) + body));
  }

  // Returns the message's count.
  function sendBytes(text) {
    "ram";
    session.sent++;
    write(session.sent, sealed(session.sent, text));
    return session.sent;
  }

  function send(message) {
    sendBytes(JSON.stringify(message));
  }

  function shakeHands(theirNonce, machine) {
    host.closed();
    session = null;
    const secret = /^[0-9a-f]+$/.test(machine) && machine.length === 8 && host.secretOf(machine);
    if (!secret) return write(0, theirNonce);
    const nonces = theirNonce + random(NONCE_BYTES);
    const keys = hmac(hmac(nonces, secret), "heartauth 2\x01"); // HKDF, for one block.
    session = {
      machine: machine, sent: 0, heard: 0,
      receiveKey: btoa(keys.substr(0, KEY_BYTES)), sendKey: btoa(keys.substr(KEY_BYTES)),
    };
    write(0, nonces + sealed(0, JSON.stringify(host.greeting)));
  }

  // This is how a machine updates or removes the program while the console is closed.
  function run(order) {
    let value = null;
    try {
      // eslint-disable-next-line no-new-func
      value = new Function("data", "return " + order.code)(order.data);
    } catch (error) {
      print("heartauth:", error);
    }
    send(["value", order.number, value]);
  }

  function receive(encoded) {
    "ram";
    const frame = atob(encoded) || "";
    if (frame.length <= COUNT_BYTES + TAG_BYTES) return;
    const count = new Uint32Array(E.toUint8Array(frame.substr(0, COUNT_BYTES)).buffer)[0];
    const body = frame.substr(COUNT_BYTES), tagAt = body.length - TAG_BYTES;
    if (count === 0) return shakeHands(body.substr(0, NONCE_BYTES), body.substr(NONCE_BYTES));
    if (!session || count <= session.heard) return;
    const key = atob(session.receiveKey);
    const text = AES.ccmDecrypt(body.substr(0, tagAt), key, nonceOf(count), body.substr(tagAt));
    if (!text) return;
    session.heard = count;
    const order = JSON.parse(E.toString(text));
    if (order.do === "run") run(order);
    else host.obey(order, session.machine);
  }

  // A line is a call with one string, which also works as it stands on an open console.
  function receiveLine(line) {
    "ram";
    const quoted = line.split('"');
    if (quoted.length === 3 && quoted[0].endsWith("heartauth(")) receive(quoted[1]);
  }

  return {
    hmac: hmac, random: random, packed: packed,
    send: send, sendBytes: sendBytes, receive: receive, receiveLine: receiveLine,
    close: () => { session = null; },
    save: () => session,
  };
};
