// The sensors and the clock, as a part of board.js. It returns the events that wrists.py sends it.
// The optical sensor's driver is a VC31B's, after libs/misc/hrm_vc31.c, with its worst timing.
parts.push(function (world, note) {
  const TEST_MS = 1000, FAILURES = 3, ADJUSTING_MS = 400, FADE = 32;
  const realNow = Date.now, getOptions = Bangle.getOptions;
  // Until it is set, this is as `world` says it was before the change of app.
  let isOn = null;
  let bootedAt = null, poweredAt = null, offset = 0, count = 0, hasFoundSkin = false;

  // The firmware has these three, and Node has not.
  E.sum = E.sum || (values => values.reduce((sum, value) => sum + value, 0));
  E.variance = E.variance || ((a, mean) => a.reduce((sum, x) => sum + (x - mean) * (x - mean), 0));
  E.convolve = E.convolve || ((a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0));

  // On a watch, setting the clock leaves the timers alone. The maker's emulator cannot set it.
  // A clock that was never set stays the firmware's own, or the benchmark would time this code.
  const setAhead = ms => { Date.now = ms ? () => realNow() + ms : realNow; };
  Date.now = () => {
    if (!world().link) return realNow(); // The world has yet to be told.
    setAhead(world().ahead_ms);
    return Date.now();
  };
  global.setTime = seconds => {
    const aheadMs = Math.round(1000 * seconds - realNow());
    setAhead(aheadMs);
    note("ahead_ms", aheadMs);
  };
  Bangle.isCharging = () => world().charging;
  Bangle.getOptions = () => Object.assign(getOptions(), world().options);
  Bangle.isHRMOn = () => (isOn === null ? !!world().sensing : isOn);
  Bangle.setHRMPower = (on, app) => {
    const requests = Bangle._PWR = Bangle._PWR || {};
    requests.HRM = (requests.HRM || []).filter(other => other !== app).concat(on ? [app] : []);
    const wasOn = Bangle.isHRMOn();
    isOn = requests.HRM.length > 0;
    if (isOn && !wasOn) poweredAt = realNow();
    if (isOn !== wasOn) note("sensing", isOn);
  };

  // From 2v30 a change of app clears `isWearing`, and no event is sent until it is set again.
  // That takes an ambient light under 3, though it is kept up to 6. Every other event is lost.
  function isLostIn2v30(airMs) {
    const mayFind = !airMs && world().ambient < 3 && realNow() - bootedAt >= TEST_MS;
    hasFoundSkin = hasFoundSkin || poweredAt !== null || mayFind;
    return !hasFoundSkin || count++ % 2 === 1;
  }

  // It is given a value, and how long the watch has been in the air.
  function ppg(data) {
    if (bootedAt === null) bootedAt = realNow();
    const airMs = data[1], onMs = poweredAt === null ? Infinity : realNow() - poweredAt;
    if (!Bangle.isHRMOn() || world().sensor_is_stuck) return;
    if (Math.min(airMs, onMs) >= FAILURES * TEST_MS) return;
    // The LED starts dark. The steps in which it is turned up go into an offset, which fades.
    const dark = Math.max(0, Math.round(2000 * (1 - onMs / ADJUSTING_MS)));
    offset = dark ? 2000 - dark : Math.max(0, offset - FADE);
    if (world().driver === "2v30" && isLostIn2v30(airMs)) return;
    Bangle.emit("HRM-raw", Object.assign({
      raw: data[0] + 2 * (dark + offset), vcPPG: 2000 + dark, vcPPGoffs: offset, adjusted: dark > 0,
      isWearing: true, vcPS: airMs >= TEST_MS || onMs < TEST_MS ? 0 : 12,
      vcEnv: [0, 0, world().ambient],
    }, world().readings || {}));
  }

  return {
    ppg: ppg,
    accel: data => Bangle.emit("accel", { x: data[0], y: data[1], z: data[2] }),
    step: steps => Bangle.emit("step", steps),
  };
});
