// What matters to us of the boot code in BangleApps. scripts/test-watch runs the real one instead.
(function () {
  const storage = require("Storage");
  let unfinished = "";
  if ((storage.readJSON("setting.json", true) || {}).blerepl === false) {
    E.setConsole(null, { force: true });
    Bluetooth.on("data", data => {
      const lines = (unfinished + data).split(/[\n\r]/);
      unfinished = lines.pop();
      lines.forEach(line => Bluetooth.emit("line", line));
    });
  }
  storage.list(/\.boot\.js$/).sort().forEach(name => eval(storage.read(name)));
})();
