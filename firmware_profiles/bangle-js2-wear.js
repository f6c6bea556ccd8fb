// The part of the watch's program that reads the sensors, and keeps track of one unbroken wear.
//
// `host.isNeeded()` says whether a machine is linked or a key is held. `host.ended()` erases the
// keys. `saved` is what `save` returned before the last change of app.
parts.wear = function (host, saved) {
  // The sensor's driver takes up to 3 s to notice that the skin is gone. With this much silence
  // on top, and a look every 250 ms, the keys are erased within 6 s.
  const SILENCE_MS = 2700;
  // A challenge is answered only this soon after a sign of skin.
  const FRESH_MS = 1500;
  // A table can pass the driver's test for skin, but its reflection does not vary this much.
  const FLAT_COUNTS = 20;
  const REPORT_MS = 450;
  // A report must fit 154 bytes.
  const MAX_SAMPLES = 32;
  const MAX_MOTION = 3 * 13;

  const state = saved || {
    wear: 0, // A random number for this unbroken wear, or 0 off the wrist.
    ended: "restart", // Why the last wear ended.
    skinAt: 0,
    level: null, // The last sample that differed from the one before it.
  };
  let samples = [], motion = [];
  let sampledAt = 0, movedAt = 0, reportedTo = Date.now();
  let isStreaming = false, savedPower = false;

  function end(why) {
    if (state.wear) state.ended = why;
    state.wear = 0;
    host.ended();
  }

  // A clock that is set either way hides how long the silence was, so it counts as silence.
  function silentMs() {
    "ram";
    return Math.abs(Date.now() - state.skinAt);
  }

  function check() {
    "ram";
    if (!state.wear) return;
    if (Bangle.isCharging()) end("charger");
    else if (silentMs() > SILENCE_MS) end("off");
    // An app can turn the test for skin off, and the driver then always reports skin.
    else if (Bangle.getOptions().hrmWearDetect === false) end("off");
  }

  // After a change of app the driver sends samples without skin too, so `isWearing` is needed.
  function onSample(sample) {
    "ram";
    sampledAt = Date.now();
    if (isStreaming) samples.push(sample.raw);
    if (state.level === null) state.level = sample.raw;
    if (!sample.isWearing || Math.abs(sample.raw - state.level) < FLAT_COUNTS) return;
    if (Math.abs(sampledAt - state.skinAt) > SILENCE_MS) end("off");
    state.level = sample.raw;
    state.skinAt = sampledAt;
    if (!state.wear && !Bangle.isCharging()) {
      state.wear = 1 + (E.hwRand() & 0xffffff);
      check();
    }
  }

  function onMotion(g3) {
    "ram";
    const now = Date.now();
    if (Math.abs(now - movedAt) < 50) return; // Another app has asked for a higher rate.
    movedAt = now;
    motion.push(g3.x * 4096, g3.y * 4096, g3.z * 4096);
  }

  function stream(isOn) {
    isStreaming = isOn;
    Bangle.removeListener("accel", onMotion);
    if (isOn) {
      savedPower = savedPower || Bangle.getOptions().powerSave;
      Bangle.setPollInterval(80); // Otherwise the accelerometer slows down after a still minute.
      Bangle.on("accel", onMotion);
    } else if (savedPower) {
      Bangle.setOptions({ powerSave: true });
    }
  }

  // The bytes for the next report, or null if none is due. timeline.py reads them.
  function takeSamples(maySend) {
    "ram";
    const to = samples.length ? sampledAt : Date.now();
    const overflows = samples.length > MAX_SAMPLES || motion.length > MAX_MOTION;
    if (!overflows && (!maySend || Math.abs(to - reportedTo) < REPORT_MS)) return null;
    const packed = values => E.toString(new Uint8Array(values.buffer));
    const head = [Math.round(to) % 1e8, Math.round(to) - Math.round(reportedTo), samples.length];
    const bytes = packed(new Int32Array(head)) + packed(new Int16Array(samples.concat(motion)));
    samples = [];
    motion = [];
    reportedTo = to;
    return overflows ? null : bytes;
  }

  function tick() {
    "ram";
    check();
    Bangle.setHRMPower(host.isNeeded(), "heartauth");
  }

  Bangle.on("HRM-raw", onSample);
  Bangle.on("charging", check);
  return {
    number: () => state.wear, lastEnding: () => state.ended, isFresh: () => silentMs() <= FRESH_MS,
    check: check, end: end, tick: tick, stream: stream, takeSamples: takeSamples, save: () => state,
  };
};
