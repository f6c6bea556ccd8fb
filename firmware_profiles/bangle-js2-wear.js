// The part of the watch's program that reads the sensors, and keeps track of one unbroken wear.

// Tells a wrist from a surface, by a trace of the optical sensor that has a point every 40 ms.
//
// The size of the signal says nothing: a lamp can make a table vary more than a weak pulse does.
// But a table gives only noise, which is rough, and flicker, which repeats itself. A wrist's level
// drifts, and no beat is quite like the last. So life is smooth change that does not repeat.
// The sums are left to the firmware's native functions, since a loop in Espruino is slow.
parts.life = function () {
  // Flicker of 0.5 Hz or more repeats itself after some lag from 1 to 2 s.
  const MIN_LAG = 25, MAX_LAG = 50;
  // A wear begins on strong evidence, and goes on with weak evidence. `fresh` is the share of the
  // variance that does not repeat, and `smooth` is the correlation of that part with itself.
  const TO_BEGIN = { fresh: 0.02, smooth: 0.7 };
  const TO_GO_ON = { fresh: 0.002, smooth: 0.33 };
  const DRIFT = 0.12; // A share of the variance too.
  // A hand that shakes is smooth only from one point to the next: it changes by less than this
  // `share` of what it does over three points.
  const SHAKING = { fresh: 0.15, share: 0.33 };

  const power = values => E.convolve(values, values, 0) / values.length;
  const variance = values => E.variance(values, E.sum(values) / values.length) / values.length;

  // The mean square of what the values change by over a lag.
  function change(values, lag) {
    const early = values.subarray(0, values.length - lag), late = values.subarray(lag);
    return power(early) + power(late) - 2 * E.convolve(early, late, 0) / late.length;
  }

  // Whether the means of the three thirds differ. That is cheap to see, and true of a wrist nine
  // times in ten.
  function drifts(values) {
    const third = Math.floor(values.length / 3);
    const meanFrom = at => E.sum(values.subarray(at, at + third)) / third;
    return variance([meanFrom(0), meanFrom(third), meanFrom(2 * third)]) > DRIFT * variance(values);
  }

  // The `change` at each lag up to one past the last. The sums of squares shrink as the lag grows.
  function changes(values) {
    const count = values.length, found = new Float32Array(MAX_LAG + 2);
    let squares = 2 * E.variance(values, 0);
    squares -= E.variance(values.subarray(0, MIN_LAG - 1), 0);
    squares -= E.variance(values.subarray(count - MIN_LAG + 1), 0);
    for (let lag = MIN_LAG - 1; lag < found.length; lag++) {
      found[lag] = (squares - 2 * E.convolve(values.subarray(lag), values, 0)) / (count - lag);
      squares -= Math.pow(values[lag], 2) + Math.pow(values[count - 1 - lag], 2);
    }
    return found;
  }

  // The lag with the least change. A parabola places it between points: without that, flicker
  // would leave as much unrepeated as the steadiest pulse does.
  function period(values) {
    const found = changes(values);
    let best = MIN_LAG;
    for (let lag = MIN_LAG; lag <= MAX_LAG; lag++) if (found[lag] < found[best]) best = lag;
    const before = found[best - 1] - found[best], after = found[best + 1] - found[best];
    if (before + after <= 0) return best;
    return best + Math.max(-1, Math.min(1, (before - after) / (before + after) / 2));
  }

  // What is left after taking away the earlier stretch that is most alike.
  function unrepeated(values) {
    const lag = period(values), whole = Math.floor(lag), part = lag - whole;
    const left = new Float32Array(values.length - whole - 1);
    for (let at = 0; at < left.length; at++) {
      left[at] = values[at + whole + 1] - (1 - part) * values[at + 1] - part * values[at];
    }
    return left;
  }

  // Points that share a sample would make noise look smooth, so it is judged further apart.
  function isSmooth(left, isFullRate, correlation) {
    const roughness = Math.max(change(left, 1), change(left, isFullRate ? 2 : 3));
    return roughness < 2 * (1 - correlation) * power(left);
  }

  function isFresh(left, values, share) {
    return power(left) > 2 * share * variance(values);
  }

  function goesOn(trace, isFullRate) {
    const values = new Float32Array(trace);
    if (drifts(values)) return true;
    const left = unrepeated(values);
    const shakes = isFullRate && change(left, 1) < SHAKING.share * change(left, 3);
    if (shakes && isFresh(left, values, SHAKING.fresh)) return true;
    return isFresh(left, values, TO_GO_ON.fresh) && isSmooth(left, isFullRate, TO_GO_ON.smooth);
  }

  // A watch that has lain still for long must first drift, which spares its battery the search.
  function begins(trace, isFullRate, hasLain) {
    const values = new Float32Array(trace);
    if (hasLain && !drifts(values)) return false;
    const left = unrepeated(values);
    return isFresh(left, values, TO_BEGIN.fresh) && isSmooth(left, isFullRate, TO_BEGIN.smooth);
  }

  return { begins: begins, goesOn: goesOn };
};

// `host.isNeeded()` says whether a machine is linked or a key is held. `host.ended()` erases the
// keys. `saved` is what `save` returned before the last change of app.
parts.wear = function (host, saved) {
  // The sensor's rate depends on the firmware and on other apps, so its samples are resampled.
  const POINT_MS = 40;
  const MAX_BRIDGED_MS = 400;
  // In points: life is judged at every other tick, over 6.2 s. Firmware 2v30 gives half as many
  // samples, and so needs 7 s. A wear can begin after 3.4 s.
  const JUDGED_EVERY = 10, JUDGED_OVER = 156, HALF_RATE_JUDGED_OVER = 174, BEGINS_AFTER = 85;
  const SETTLING = 4; // The points that are left out after a step in the LED's current.

  // The driver tests for skin once a second, and stops the samples after three failures. A loaded
  // watch has been recorded losing its samples for 0.9 s, so a shorter silence ends a wear only
  // if the last test had failed.
  const SILENCE_MS = 1100, SILENCE_IN_AIR_MS = 500;
  // A sensor that was restarted must have found skin after this much silence in all.
  const RESTART_MS = 3000;
  // Between two looks that lie further apart, other code had the processor. That is no silence.
  const LOOK_MS = 300;
  // The watch could come off unseen meanwhile. This leaves room for an app that loads for 5 s.
  const MAX_BLIND_MS = 6500;
  // A challenge is answered only this soon after a sample.
  const FRESH_MS = 500;

  const REPORT_MS = 700;
  // A report must fit 154 bytes.
  const MAX_POINTS = 33, MAX_MOTION = 3 * 14;

  const OFF = 0, STARTING = 1, RESTARTED = 2, RUNNING = 3;
  // Some apps and widgets replace this function with one that redraws, or that drives a chest
  // strap instead. This file runs before them.
  const setPower = Bangle.setHRMPower;
  const life = parts.life();

  const state = saved || {
    wear: 0, // A random number for this unbroken wear, or 0.
    ended: "restart", // Why the last wear ended.
    trace: [], // The latest points.
    samplesAPoint: 1, // On average, of late.
    sampledAt: 0,
    silentMs: 0, // Since then, less the time in which other code ran.
    lookedAt: Date.now(),
    setByMs: 0, // How far the clock has been set, in all.
  };
  let sensor = OFF, lastSample = null;
  let level = 0, pointAt = 0, points = [], sampleCount = 0, judgedLength = state.trace.length;
  let unsent = null, motion = [], movedAt = 0, reportedAt = 0, reportedWear = 0;
  let savedPower = false;

  // The clock. A phone sets it, which must look neither like a stall nor like no time at all.

  function now() {
    "ram";
    const at = Date.now() - state.setByMs;
    if (at >= state.lookedAt) return at;
    state.setByMs += at - state.lookedAt;
    return state.lookedAt;
  }

  const setClock = global.setTime;
  global.setTime = function (seconds) {
    const before = Date.now();
    setClock(seconds);
    state.setByMs += Date.now() - before;
  };

  // The wear.

  function forget() {
    state.wear = 0;
    state.trace = [];
    judgedLength = 0;
    sampleCount = 0;
  }

  function end(why) {
    state.ended = why;
    forget();
    host.ended();
  }

  // Why no wear is possible just now, if none is.
  function obstacle() {
    if (Bangle.isCharging()) return "charger";
    // An app can turn the test for skin off, and the driver then always reports skin.
    return Bangle.getOptions().hrmWearDetect === false ? "sensor" : null;
  }

  function judge() {
    const share = Math.min(1, sampleCount / (state.trace.length - judgedLength));
    state.samplesAPoint += (share - state.samplesAPoint) / 3;
    state.trace = state.trace.slice(-HALF_RATE_JUDGED_OVER);
    judgedLength = state.trace.length;
    sampleCount = 0;
    const isFullRate = state.samplesAPoint > 0.65;
    const length = isFullRate ? JUDGED_OVER : HALF_RATE_JUDGED_OVER;
    const trace = state.trace.slice(-length), isWhole = trace.length === length;
    const why = obstacle();
    if (!state.wear) {
      if (why || trace.length < BEGINS_AFTER) return;
      if (life.begins(trace, isFullRate, isWhole)) state.wear = 1 + (E.hwRand() & 0xffffff);
    } else if (why || (isWhole && !life.goesOn(trace, isFullRate))) {
      end(why || "no-pulse");
    }
  }

  // The sensor.

  // The driver's own test, on a sample's readings of proximity and ambient light: true for skin,
  // false for air, and null if they do not say. The VC31 has one reading of light, the VC31B three.
  function showsSkin(sample) {
    if (!sample || sample.vcEnv === undefined) return null;
    if (typeof sample.vcEnv === "number") {
      return sample.vcEnv < 2500 && sample.vcPS >= sample.vcEnv + 350;
    }
    if (sample.vcEnv[2] > 6 || sample.vcPS < 6) return false;
    return sample.vcPPG < 320 || sample.vcPPG > 3775 ? null : true; // Saturation can fail it too.
  }

  // From firmware 2v30, a change of app makes the driver forget the skin, and it finds it again
  // only in the dark. A restart makes it assume skin. Other apps' requests would keep it on.
  function restartSensor() {
    const requests = Bangle._PWR || {}, apps = requests.HRM;
    delete requests.HRM;
    setPower(false, "heartauth");
    if (apps) requests.HRM = apps;
    setPower(true, "heartauth");
    sensor = RESTARTED;
    lastSample = null;
  }

  function onSilence() {
    const skin = showsSkin(lastSample);
    if (sensor === RUNNING) {
      if (skin !== false && state.silentMs <= SILENCE_MS) return;
      if (state.wear) end(skin ? "sensor" : "off");
      else forget();
      if (skin) restartSensor();
    } else if (state.wear && state.silentMs > RESTART_MS) {
      // A restarted sensor that works sends samples for a while, in the air too.
      end(sensor === RESTARTED && !lastSample ? "sensor" : "off");
    } else if (sensor === STARTING && state.silentMs > SILENCE_MS) {
      restartSensor();
    }
  }

  function takePoints() {
    "ram";
    state.trace.push.apply(state.trace, points);
    if (unsent) unsent.push.apply(unsent, points);
    points = [];
    state.silentMs = 0;
    state.lookedAt = Math.max(state.lookedAt, state.sampledAt);
  }

  function look() {
    "ram";
    if (points.length) takePoints();
    const at = now(), sinceMs = at - state.lookedAt;
    state.lookedAt = at;
    if (sensor === OFF) return at;
    state.silentMs += Math.min(sinceMs, LOOK_MS);
    if (sinceMs > LOOK_MS && state.wear && at - state.sampledAt > MAX_BLIND_MS) end("stalled");
    if (state.silentMs > SILENCE_IN_AIR_MS) onSilence();
    return at;
  }

  function check() {
    look();
    const why = state.wear && obstacle();
    if (why) end(why);
  }

  // When the driver changes the LED's current, `raw` hides the step behind an offset that then
  // fades. That ramp would pass for life. The VC31B's samples are doubled.
  function withoutOffset(sample) {
    return sample.raw - sample.vcPPGoffs * (typeof sample.vcEnv === "number" ? 1 : 2);
  }

  // For a sample that does not simply follow the last. Returns whether it counts.
  function resume(sample) {
    const at = look();
    lastSample = sample;
    if (!sample.isWearing || (sensor === RESTARTED && showsSkin(sample) === false)) return false;
    // The steps in which the driver sets its LED must not begin a wear.
    const isSettling = sample.adjusted && !state.wear;
    if (isSettling) forget();
    if (isSettling || sensor !== RUNNING || at - state.sampledAt > MAX_BRIDGED_MS) {
      pointAt = (Math.floor(at / POINT_MS) + (isSettling ? SETTLING : 1)) * POINT_MS;
      if (unsent) unsent = [];
    }
    sensor = RUNNING;
    state.silentMs = 0;
    return true;
  }

  // This takes most of the program's time, and so of its battery.
  function onSample(sample) {
    "ram";
    if (sensor === OFF) return;
    const at = Date.now() - state.setByMs, sinceMs = at - state.sampledAt;
    const follows = sensor === RUNNING && sinceMs < LOOK_MS && sample.isWearing && !sample.adjusted;
    if (!follows && !resume(sample)) return;
    const next = sample.vcPPGoffs ? withoutOffset(sample) : sample.raw;
    for (; pointAt <= at; pointAt += POINT_MS) {
      points.push((next + (level - next) * (at - pointAt) / sinceMs) | 0);
    }
    level = next;
    lastSample = sample;
    state.sampledAt = at;
    sampleCount++;
  }

  // The sensor is on only while it is needed. No key is held when it goes off, so nothing ends.
  function tick() {
    "ram";
    const isNeeded = host.isNeeded();
    if (isNeeded && sensor === OFF) {
      setPower(true, "heartauth");
      sensor = STARTING;
      lastSample = null;
      if (!state.wear) state.silentMs = 0;
    } else if (!isNeeded && (sensor !== OFF || state.wear)) {
      setPower(false, "heartauth");
      sensor = OFF;
      forget();
    }
    look();
    if (state.trace.length >= judgedLength + JUDGED_EVERY) judge();
  }

  // What a machine is sent.

  function onMotion(g3) {
    "ram";
    const at = Date.now();
    if (Math.abs(at - movedAt) < 50) return; // Another app has asked for a higher rate.
    movedAt = at;
    motion.push(g3.x * 4096, g3.y * 4096, g3.z * 4096);
  }

  function stream(isOn) {
    unsent = isOn ? [] : null;
    motion = [];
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
    const at = now();
    if (unsent.length > MAX_POINTS) unsent = unsent.slice(-MAX_POINTS);
    if (motion.length > MAX_MOTION) motion = motion.slice(-MAX_MOTION);
    if (!maySend || (at - reportedAt < REPORT_MS && state.wear === reportedWear)) return null;
    const endsAt = unsent.length ? pointAt - points.length * POINT_MS : at;
    const head = [Math.floor(endsAt / POINT_MS) % 0x8000, unsent.length];
    const values = new Int16Array(head.concat(unsent, motion));
    unsent = [];
    motion = [];
    reportedAt = at;
    reportedWear = state.wear;
    return E.toString(new Uint8Array(values.buffer));
  }

  Bangle.on("HRM-raw", onSample);
  Bangle.on("charging", check);
  return {
    number: () => state.wear,
    lastEnding: () => state.ended,
    isFresh: () => sensor === RUNNING && now() - state.sampledAt <= FRESH_MS,
    now: now, check: check, end: end, tick: tick, save: () => state,
    stream: stream, takeSamples: takeSamples,
  };
};
