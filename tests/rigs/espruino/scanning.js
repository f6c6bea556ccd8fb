// The radio's scanner, as a part of board.js. It returns the events that advertising.py sends it.
parts.push(function (_world, note) {
  NRF.disconnect = () => note("hang up", true);
  // The firmware has one scan, and keeps its callback under this name.
  NRF.setScan = (callback, options) => {
    const wanted = options && options.filters[0].manufacturerData;
    delete global["#onblescan"];
    if (callback) {
      global["#onblescan"] = device => {
        if (!wanted || wanted[device.manufacturer]) callback(device);
      };
    }
    note("scanning", !!callback);
  };
  return {
    advert: data => {
      const device = { manufacturer: data[0], manufacturerData: new Uint8Array(data[1]).buffer };
      if (global["#onblescan"]) global["#onblescan"](device);
    },
  };
});
