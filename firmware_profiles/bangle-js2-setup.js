// Runs from memory while a machine is being set up, with the channel and the screen as its parts.
//
// It closes the console, and shows a code from which the first link's keys come. The machine then
// stores the program through that link, and sets `heartauthSetup` to "kept". Anything short of that
// is undone when the link ends, another app starts, or the time is up.
(function () {
  // Crockford's base 32. Twenty of its characters are 100 bits.
  const ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
  const CODE_LENGTH = 20;
  const LIMIT_MS = 300000;

  const storage = require("Storage");
  const ownFiles = () => storage.list(/^heartauth\./);
  const filesBefore = ownFiles();
  const screen = parts.screen();
  let code = "", unfinished = "";

  // The card takes the button, so that a press for the backlight starts no other app.
  function show(text, hint) {
    screen.show({
      title: "Set-up", color: "#0ff", text: text, hint: hint, ms: LIMIT_MS,
      rank: screen.RANK.URGENT, onPress: () => show(text, hint),
    });
  }

  const channel = parts.channel({
    secretOf: () => code,
    greeting: ["hello", 2, 0],
    obey: () => show("Just a moment", "Keep it near the computer"),
    closed: () => {},
  });

  E.on("kill", () => {
    screen.hide();
    if (global.heartauthSetup === "kept") return;
    ownFiles().forEach(name => {
      if (name !== "heartauth.tmp" && filesBefore.indexOf(name) < 0) storage.erase(name);
    });
  });
  // After `load`, the boot code gives the console back as the owner's settings say.
  NRF.on("disconnect", () => load());
  setTimeout(() => load(), LIMIT_MS);
  E.setConsole(null, { force: true });
  Bluetooth.on("data", data => {
    const lines = (unfinished + data).split("\n");
    unfinished = lines.pop();
    lines.forEach(line => channel.receiveLine(line));
  });

  code = channel.random(CODE_LENGTH).split("").map(c => ALPHABET[c.charCodeAt(0) & 31]).join("");
  const rows = [0, 10].map(at => code.substr(at, 5) + " " + code.substr(at + 5, 5));
  show(rows.join("\n"), "Type this only on\nyour own computer");
})();
