// The sensors, as a part of board.js. It returns the events that wrists.py may send it.
parts.push(function (world, note) {
  Bangle.isCharging = () => world().charging;
  let sensing = null;
  Bangle.setHRMPower = on => { if (on !== sensing) note("sensing", sensing = on); };
  const getOptions = Bangle.getOptions;
  Bangle.getOptions = () => Object.assign(getOptions(), world().options);
  return {
    ppg: data => Bangle.emit("HRM-raw", { raw: data[0], isWearing: data[1] }),
    accel: data => Bangle.emit("accel", { x: data[0], y: data[1], z: data[2] }),
  };
});
