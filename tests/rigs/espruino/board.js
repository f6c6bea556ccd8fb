// What the maker's emulator lacks: the radio, and through its `parts` the sensors.
// It is stored as .boot0, so it runs again at each change of app, and is written for Espruino.
// The watch's own boot code comes after it, under the name .bootw.
// The world speaks to it through LoopbackA, and hears from it between \x01 and \x02 on the console.
(function () {
  const storage = require("Storage");
  let world = {}, pending = "", texts = [];
  const note = (what, data) => USB.write("\x01" + JSON.stringify([what, data]) + "\x02");

  Bluetooth.println = text => note("air", btoa(text + "\r\n"));
  NRF.setSecurity = options => note("security", options);
  NRF.setServices = () => {};
  // The emulator's console stays on USB. main.js sends the radio's bytes there while it is open.
  let isConsoleOpen = true;
  E.setConsole = device => note("programmable", isConsoleOpen = device !== null);
  E.getConsole = () => (isConsoleOpen ? "Bluetooth" : null);
  Bluetooth.setConsole = () => E.setConsole(Bluetooth);
  NRF.setConnectionInterval = interval => note("interval", interval);
  NRF.getSecurityStatus = () => world.link;
  Bangle.buzz = ms => note("buzz", ms);
  E.getBattery = () => world.battery;

  const createArrayBuffer = Graphics.createArrayBuffer, setLCDOverlay = Bangle.setLCDOverlay;
  Graphics.createArrayBuffer = (width, height, depth, options) => {
    const screen = createArrayBuffer(width, height, depth, options), draw = screen.drawString;
    texts = [];
    screen.drawString = (text, x, y) => { texts.push(text); return draw.call(screen, text, x, y); };
    return screen;
  };
  Bangle.setLCDOverlay = (image, x, y, options) => {
    setLCDOverlay(image, x, y, options);
    note("card", image ? texts : null);
  };

  const EVENTS = {
    world: data => { world = data; },
    boot: () => {
      eval(storage.read(".bootw") || storage.read("bootupdate.js") || "");
      note("programmable", isConsoleOpen);
      if (world.env) global.process = { env: world.env };
      // The owner's clock, whose button opens the launcher.
      setWatch(() => note("launcher", true), BTN1, { repeat: true, edge: "rising" });
    },
    radio: data => NRF.emit(data[0], data[1]),
    data: data => Bluetooth.emit("data", atob(data)),
    write: data => storage.write(data[0], atob(data[1]), data[2], data[3]),
    run: code => note("result", eval(code)),
  };
  parts.forEach(part => Object.assign(EVENTS, part(() => world, note)));
  LoopbackA.on("data", data => {
    const lines = (pending + data).split("\n");
    pending = lines.pop();
    lines.forEach(line => {
      const event = JSON.parse(line);
      EVENTS[event[0]](event[1]);
    });
  });
  note("boot", true);
})();
