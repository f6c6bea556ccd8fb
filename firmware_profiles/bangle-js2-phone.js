// The part of the watch's program that hands the watch from a phone to a machine.
//
// The watch takes one link at a time. A machine that wants it advertises a beacon, which
// beacon.py makes. While a phone has the link, the watch scans for that now and then. On hearing
// one it drops the phone, and turns it away until the machine has had time to connect.
parts.phone = function (host, saved) {
  const COMPANY = 0xffff, STAMP_BYTES = 4, TAG_BYTES = 8;
  // A beacon counts once, and only for this long after the machine has made it.
  const MAX_AGE_S = 300;
  // Each check takes an HMAC, and anyone can advertise.
  const MAX_CHECKS = 6;

  // Scanning takes 12 mA. A short scan lasts one tick. BlueZ before 5.77 advertises only every
  // 1.28 s, which a long scan is sure to hear, and short ones within nine tries.
  const SHORT_MS = 200, LONG_MS = 1450;
  const EVERY_MS = 4950, EAGERLY_EVERY_MS = 1450;
  // Someone who has just sat down may still have to wake the machine.
  const WALK_ENDS_MS = 1000, EAGER_MS = 30000;
  // A machine is given this long to say who it is, before its link is taken for a phone's.
  const GREETING_MS = 5000;
  const OFFER_MS = 20000;
  // If the machine did not come, only a walk leads to a scan for this long.
  const REST_MS = 300000;
  const MESSAGES_KEPT_MS = 1000;
  // Where the firmware keeps the callback of the one scan that can run.
  const SCAN = "#onblescan";

  const now = host.wear.now;
  const state = saved || {
    clocks: {}, // For each machine: how far its clock is ahead of ours, and its last beacon.
    hasPrivateMachine: false,
    phone: null, // The address that was dropped.
    offeredUntil: 0,
    restsUntil: 0,
  };
  let scan = null, scannedAt = 0, eagerUntil = 0, steppedAt = 0, isLongScanDue = false;
  let linkedAt = 0, isOurLink = false, kept = null;

  const address = () => NRF.getSecurityStatus().connected_addr || "";
  const isPrivate = peer => peer.indexOf("private") >= 0;

  // The hand-over.

  function hangUp() {
    isOurLink = true;
    NRF.disconnect();
  }

  function offer() {
    state.offeredUntil = now() + OFFER_MS;
    state.phone = address();
    if (NRF.getSecurityStatus().connected) hangUp();
  }

  // A phone changes its private address every few minutes. A machine seldom has one.
  function onConnect(peer) {
    const isPhone = peer === state.phone || (isPrivate(peer) && !state.hasPrivateMachine);
    linkedAt = now();
    isLongScanDue = true; // The phone may have slipped in while a machine's link was down.
    if (state.offeredUntil && isPhone) hangUp();
    else isOurLink = !!state.offeredUntil;
  }

  // The Android and iOS apps clear the watch's messages whenever a link ends. Their listeners run
  // after this one, and must not do so for a link that was a machine's or that we have ended.
  function onDisconnect() {
    if (isOurLink && require("Storage").read("messages")) {
      const messages = require("messages");
      kept = kept || { clearAll: messages.clearAll };
      kept.until = now() + MESSAGES_KEPT_MS;
      messages.clearAll = () => {};
    }
    isOurLink = false;
  }

  // `clockS` is the machine's time, unless this link began before a change of app.
  function linked(machine, clockS) {
    if (!machine) return;
    isOurLink = true;
    state.offeredUntil = 0;
    state.restsUntil = 0;
    if (isPrivate(address())) state.hasPrivateMachine = true;
    if (clockS) state.clocks[machine] = { aheadS: clockS - now() / 1000, usedS: clockS - 1 };
  }

  // The beacon.

  // After a restart a machine's clock is unknown, and is learnt from the first beacon.
  function isRecent(machine, stampS) {
    const aheadS = stampS - now() / 1000;
    const clock = state.clocks[machine] || { aheadS: aheadS, usedS: 0 };
    if (stampS <= clock.usedS || aheadS < clock.aheadS - MAX_AGE_S) return false;
    state.clocks[machine] = { aheadS: Math.max(aheadS, clock.aheadS), usedS: stampS };
    return true;
  }

  function onAdvert(device) {
    const beacon = E.toString(new Uint8Array(device.manufacturerData));
    if (!scan || beacon.length !== STAMP_BYTES + TAG_BYTES) return;
    if (scan.checked.length === MAX_CHECKS || scan.checked.indexOf(beacon) >= 0) return;
    scan.checked.push(beacon);
    scan.keys = scan.keys || host.beaconKeys();
    const stamp = beacon.substr(0, STAMP_BYTES), tag = beacon.substr(STAMP_BYTES);
    const stampS = new DataView(device.manufacturerData).getUint32(0);
    const isFrom = machine => host.hmac(scan.keys[machine], stamp).substr(0, TAG_BYTES) === tag;
    const sender = Object.keys(scan.keys).find(isFrom);
    if (sender && !host.machine() && isRecent(sender, stampS)) offer();
  }

  // Another app's scan is left alone. The radio refuses to scan while it makes a link of its own.
  function startScan(forMs) {
    scannedAt = now();
    if (global[SCAN]) return;
    const wanted = {};
    wanted[COMPANY] = {};
    try {
      NRF.setScan(onAdvert, { filters: [{ manufacturerData: wanted }] });
      scan = { until: scannedAt + forMs, callback: global[SCAN], checked: [] };
    } catch (error) {
      NRF.setScan();
      print("heartauth:", error);
    }
  }

  function stopScan() {
    if (global[SCAN] === scan.callback) NRF.setScan();
    scan = null;
  }

  // How long a scan is due now, or 0.
  function dueMs(at) {
    "ram";
    if (at - steppedAt < WALK_ENDS_MS || at - linkedAt < GREETING_MS) return 0;
    if (isLongScanDue) return LONG_MS;
    if (at < state.restsUntil) return 0;
    return at - scannedAt >= (at < eagerUntil ? EAGERLY_EVERY_MS : EVERY_MS) ? SHORT_MS : 0;
  }

  function onStep() {
    steppedAt = now();
    eagerUntil = steppedAt + EAGER_MS;
    isLongScanDue = true;
  }

  function tick() {
    "ram";
    const at = now();
    if (kept && at > kept.until) {
      require("messages").clearAll = kept.clearAll;
      kept = null;
    }
    if (scan && (at >= scan.until || state.offeredUntil)) stopScan();
    if (state.offeredUntil && at > state.offeredUntil) {
      state.offeredUntil = 0;
      state.restsUntil = at + REST_MS;
    }
    if (scan || state.offeredUntil || host.machine()) return;
    const forMs = dueMs(at);
    if (!forMs) return;
    scannedAt = at;
    isLongScanDue = false;
    if (NRF.getSecurityStatus().connected && !Bangle.isCharging()) startScan(forMs);
  }

  NRF.on("connect", onConnect);
  NRF.on("disconnect", onDisconnect);
  Bangle.on("step", onStep);
  // Our entry in the launcher does by hand what a beacon does.
  Bangle.on("heartauth-offer", () => { if (!host.machine()) offer(); });
  return { tick: tick, linked: linked, save: () => state };
};
