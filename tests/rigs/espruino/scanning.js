// The radio's scanner, as a part of board.js. It returns the events that it may be sent.
parts.push(function () {
  return {};
});
