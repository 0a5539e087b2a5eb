// What the other scripts share. `review` has the fields that ../content.py describes.

const byId = (id) => document.getElementById(id);
const review = JSON.parse(byId("content").textContent);

// An answer is a list of indices of classes (one, or any number of tags), or one of these.
const NO_CLASS = "no class";
const CANNOT_TELL = "cannot tell";

/** A new element. Strings among the children become text, never markup. */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat().filter(Boolean));
  return element;
}

/** A handler that ignores the second click of a double click, which may land on something new. */
const singleClick = (action) => (event) => event.detail > 1 || action();

/** Shows a message above the keys, or hides it if there are no parts. */
function notify(id, ...parts) {
  byId(id).replaceChildren(...parts);
  byId(id).hidden = !parts.length;
}

const number = (n) => n.toLocaleString("en");
const counted = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
const percent = (share, digits = 0) => `${(100 * share).toFixed(digits)}%`;
const same = (a, b) => JSON.stringify(a ?? null) === JSON.stringify(b ?? null);
const isLabel = Array.isArray;
const answerText = (answer) =>
  isLabel(answer) ? answer.map((index) => review.classes[index]).join(", ") || "no tags" : answer;
