// A card shows one row, with a button for each likely label. It keeps what it was drawn from in
// `card.facts`, so that a key means what the person sees, whatever has been learned since.

// The card that keys act on. After the last answer none is current, but arrows start from `cursor`.
let cursor = null;
const currentCard = () => (cursor?.classList.contains("current") ? cursor : null);
const visibleCards = () => [...byId("view").querySelectorAll(".card")];
const isOpen = (card) => !answerOf(card.facts.row);

function picture(source) {
  const failure = make("p", { className: "muted" }, "The picture could not be read.");
  const onerror = ({ target }) => target.replaceWith(failure);
  return source ? make("img", { src: source, alt: "The row's picture", onerror }) : failure;
}

/** What the row holds: its picture, its texts, what speaks against its label, and all its cells. */
function rowContent({ pictures = [], texts = [], cells = [], evidence = [] }) {
  const telling = new Set(evidence.map(([name]) => name));
  const text = ([name, value]) =>
    make("p", { className: "text", dir: "auto" }, texts.length > 1 && make("b", {}, name), value);
  const cell = ([name, value]) =>
    make(
      "div",
      { className: telling.has(name) ? "telling" : "" },
      make("dt", {}, name),
      make("dd", {}, value || "–"),
    );
  const reason = ([name, remark]) => make("li", {}, make("b", {}, name), " ", remark);
  return make(
    "div",
    { className: "content" },
    pictures.length && make("div", { className: "pictures" }, pictures.map(picture)),
    texts.map(text),
    evidence.length &&
      make("ul", { className: "evidence", ariaLabel: "Against the label" }, evidence.map(reason)),
    cells.length && make("dl", { className: "cells" }, cells.map(cell)),
  );
}

/** The label that the audit proposes in place of the given one, if any. */
const suggestion = ({ given, suggested }) => (same(given, suggested) ? null : suggested);

/** The labels that get a button, each with a word on where it comes from. */
function offeredLabels(facts) {
  const { given, confidence, runner_up } = facts;
  const likely = confidence ? `, ${percent(Math.min(confidence, 0.99))}` : "";
  const offered = [];
  if (given) offered.push([given, suggestion(facts) ? "given" : `given${likely}`]);
  if (suggestion(facts)) offered.push([facts.suggested, `suggested${likely}`]);
  if (offered.length === 1 && runner_up)
    offered.push([runner_up, review.classes.length > 2 && "next likeliest"]);
  return offered;
}

function choiceButton(text, remark, isChosen, action) {
  const properties = { className: "choice", ariaPressed: isChosen, title: text, tabIndex: -1 };
  return make(
    "button",
    { ...properties, onclick: singleClick(action) },
    make("bdi", {}, text),
    make("small", {}, remark),
  );
}

function stateOf(answer, given) {
  if (!isLabel(answer)) return answer ?? "open";
  return !given ? "labelled" : same(answer, given) ? "confirmed" : "corrected";
}

function showAnswer(card) {
  const { row, given } = card.facts;
  const [answer, offered] = [answerOf(row), offeredLabels(card.facts)];
  const button = (text, remark, each) =>
    choiceButton(text, remark, same(each, answer), () => answerCard(card, each));
  const buttons = offered.map(([label, remark]) => button(answerText(label), remark, label));
  const others = [button("Cannot tell", "", CANNOT_TELL)];
  if (!review.has_tags) others.unshift(button("No class", "", NO_CLASS));
  if (review.has_tags || offered.length < review.classes.length) {
    const isOther = isLabel(answer) && !offered.some(([label]) => same(label, answer));
    const other = choiceButton(isOther ? answerText(answer) : "Other…", "", isOther, () =>
      openPicker(card),
    );
    if (isOther) buttons.push(other);
    else others.unshift(other);
  }
  card.dataset.state = stateOf(answer, given);
  card
    .querySelector(".choices")
    .replaceChildren(...buttons, make("div", { className: "others" }, others));
  const clear = {
    ariaLabel: "Clear the answer",
    tabIndex: -1,
    onclick: singleClick(() => setAnswers([[row, null]])),
  };
  card
    .querySelector(".state")
    .replaceChildren(answer ? make("button", clear, `${card.dataset.state} ×`) : "");
}

function makeCard(row) {
  const facts = review.cards[row];
  const place = make(
    "span",
    {},
    `${review.unit} ${facts.sheet.line}`,
    !facts.given && ", no label",
  );
  const card = make(
    "article",
    { className: "card", tabIndex: -1, facts },
    make("div", { className: "place" }, place, make("span", { className: "state" })),
    rowContent(facts),
    make("div", { className: "choices" }),
  );
  card.dataset.row = row;
  card.onpointerdown = () => makeCurrent(card, { scroll: false });
  card.querySelector(".pictures")?.addEventListener(
    "click",
    singleClick(() => openPicker(card)),
  );
  showAnswer(card);
  return card;
}

function makeCurrent(card, { scroll = true } = {}) {
  if (!card) return;
  cursor?.classList.remove("current");
  cursor = card;
  card.classList.add("current");
  card.focus({ preventScroll: true });
  dispatchEvent(new Event("moved"));
  if (scroll) card.scrollIntoView({ block: "nearest" });
}

/** Goes on to the next open card. Past the last one, a further key must not change an answer. */
function goOn(card, { scroll }) {
  const cards = visibleCards();
  const next = cards.slice(cards.indexOf(card)).find(isOpen);
  makeCurrent(next ?? card, { scroll });
  if (!next) card.classList.remove("current");
}

/** Under a mouse the page stays where it is. `rows` may add the card's copies. */
function answerCard(card, answer, { scroll = false, rows = [card.facts.row] } = {}) {
  setAnswers(rows.map((row) => [row, answer]));
  goOn(card, { scroll });
}

addEventListener("answers", ({ detail }) => {
  const rows = new Set(detail);
  visibleCards()
    .filter((card) => rows.has(card.facts.row))
    .forEach(showAnswer);
});
