// The keyboard.

/** With up to ten classes, each has a digit: its own name, if the names are digits. */
function classKeys() {
  if (review.has_tags || review.classes.length > 10) return [];
  const areDigits = review.classes.every((name) => /^[0-9]$/.test(name));
  return areDigits ? review.classes : [..."1234567890"].slice(0, review.classes.length);
}

/** After the last answer no card is current, and an arrow first goes back to that one. */
function move(step) {
  const shown = visibleCards();
  makeCurrent(currentCard() ? shown[shown.indexOf(cursor) + step] : cursor);
}

/** To the nearest card of the line above (-1) or below (1). */
function moveLine(direction) {
  if (!currentCard()) return move(0);
  const here = cursor.getBoundingClientRect();
  const shown = direction > 0 ? visibleCards() : visibleCards().reverse();
  const offsets = shown.slice(shown.indexOf(cursor)).map((card) => {
    const { top, left } = card.getBoundingClientRect();
    return {
      card,
      down: direction * Math.round(top - here.top),
      aside: Math.abs(left - here.left),
    };
  });
  const others = offsets.filter(({ down }) => down > 0);
  makeCurrent(others.sort((a, b) => a.down - b.down || a.aside - b.aside)[0]?.card);
}

/** An action on the current card. One that was scrolled away is only brought back into sight. */
const onCurrent = (act) => () => {
  if (!currentCard()) return;
  const { top, bottom } = cursor.getBoundingClientRect();
  const [above, below] = [byId("bar"), document.querySelector("footer")].map((each) =>
    each.getBoundingClientRect(),
  );
  if (bottom > above.bottom && top < below.top) act(cursor);
  else makeCurrent(cursor);
};

/** An action that gives the answer which `choose` finds in the card's facts, if it finds one. */
const answering = (choose) =>
  onCurrent((card) => choose(card.facts) && answerCard(card, choose(card.facts), { scroll: true }));

const clear = onCurrent((card) => isOpen(card) || setAnswers([[card.facts.row, null]]));
const moves = new Map([
  ["arrowleft", () => move(-1)],
  ["arrowright", () => move(1)],
  ["arrowup", () => moveLine(-1)],
  ["arrowdown", () => moveLine(1)],
]);
const actions = new Map([
  ...moves,
  ["g", answering(({ given }) => given)],
  ["s", answering(suggestion)],
  ["n", answering(() => (review.has_tags ? [] : NO_CLASS))],
  ["c", answering(() => CANNOT_TELL)],
  ["?", answering(() => CANNOT_TELL)],
  ["o", onCurrent(openPicker)],
  ["u", () => reveal(undoAnswers())],
  ["delete", clear],
  ["backspace", clear],
  ...classKeys().map((key, index) => [key, answering(() => [index])]),
]);

addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  const isOurs = !event.ctrlKey && !event.metaKey && !event.altKey && !byId("picker").open;
  if (!isOurs || !actions.has(key) || (!cursor && key !== "u")) return;
  event.preventDefault();
  // A key that is held down must not answer rows that nobody has seen.
  if (!event.repeat || moves.has(key)) actions.get(key)();
});

if (review.has_tags) byId("no-class-key").textContent = "no tags";
const legend = (keys, meaning) =>
  make(
    "span",
    {},
    keys.map((key) => make("kbd", {}, key)),
    " ",
    make("bdi", {}, meaning),
  );
if (classKeys() === review.classes) byId("class-keys").append(legend(classKeys(), "that label"));
else
  byId("class-keys").append(
    ...classKeys().map((key, index) => legend([key], review.classes[index])),
  );
