// The part of the watch's program that hands the watch between a phone and a machine.
parts.phone = function () {
  return { tick: () => {}, linked: () => {}, save: () => null };
};
