// The person's answers: those in the sheet, and drafts that the sheet does not have yet.
//
// A draft goes to localStorage at once, so that no reload, second tab or stopped server loses it.
// It names its classes and keeps its row's cells of the sheet, so it outlives changes to the data.

const PREFIX = `torch-slide ${review.question} `;
let inSheet = new Map(review.answers); // row -> answer
// key -> { cells, answer, seen, downloadedFrom }. A null answer clears the sheet's; `seen` lists
// the earlier answers, so that one which was typed into the sheet since then can be told apart.
const drafts = new Map();
const draftKeys = new Map(); // row -> key
const undoable = []; // each step is a list of [row, the answer before]
let hasUnkeptAnswers = false;

const toNames = (answer) =>
  isLabel(answer) ? answer.map((index) => review.classes[index]) : (answer ?? null);
const toIndices = (answer) =>
  isLabel(answer) ? answer.map((name) => review.classes.indexOf(name)) : answer;

function answerOf(row) {
  return draftKeys.has(row) ? toIndices(drafts.get(draftKeys.get(row)).answer) : inSheet.get(row);
}

const answeredRows = () => [...new Set([...inSheet.keys(), ...draftKeys.keys()])].filter(answerOf);

/** The drafts about rows that this page does not show, and that no earlier page has downloaded. */
function carriedDrafts() {
  const shown = new Set(draftKeys.values());
  const isCarried = ([key, { answer, downloadedFrom = review.page }]) =>
    !shown.has(key) && answer && downloadedFrom === review.page;
  return [...drafts].filter(isCarried);
}

/** Runs `action`, and says so on the page if the browser refuses to store. */
function withStorage(action) {
  try {
    action(localStorage);
    return true;
  } catch {
    byId("no-storage").hidden = review.live;
    return false;
  }
}

function keepDraft(key, draft) {
  drafts.set(key, draft);
  if (!withStorage((storage) => storage.setItem(key, JSON.stringify(draft))))
    hasUnkeptAnswers = true;
}

function dropDraft(key) {
  drafts.delete(key);
  draftKeys.forEach((each, row) => each === key && draftKeys.delete(row));
  withStorage((storage) => storage.removeItem(key));
}

/** Reads the drafts, and gives each its row: on the same line, or else a copy that is still free. */
function loadDrafts() {
  drafts.clear();
  draftKeys.clear();
  withStorage((storage) => {
    for (const [key, text] of Object.entries(storage)) {
      const draft = key.startsWith(PREFIX) && JSON.parse(text);
      if (draft && !(isLabel(draft.answer) && toIndices(draft.answer).includes(-1)))
        drafts.set(key, draft);
    }
  });
  const copies = Map.groupBy(Object.values(review.cards), (card) => card.sheet.fingerprint);
  const waiting = new Map([...drafts].sort(([, a], [, b]) => a.cells.line - b.cells.line));
  for (const columns of [["line", "given"], ["given"], []]) {
    for (const [key, { cells }] of waiting) {
      const fits = ({ row, sheet }) =>
        !draftKeys.has(row) && columns.every((name) => sheet[name] === cells[name]);
      const card = copies.get(cells.fingerprint)?.find(fits);
      if (card && waiting.delete(key)) draftKeys.set(card.row, key);
    }
  }
  for (const [row, key] of draftKeys) {
    const [{ answer, seen }, saved] = [drafts.get(key), toNames(inSheet.get(row))];
    if (saved && (same(saved, answer) || !seen.some((each) => same(each, saved)))) dropDraft(key);
  }
}

const announce = (rows) => dispatchEvent(new CustomEvent("answers", { detail: rows }));

/** `changes` is a list of [row, answer], where null clears the answer. */
function storeAnswers(changes) {
  for (const [row, answer] of changes) {
    const key = draftKeys.get(row) ?? PREFIX + Math.random().toString(36).slice(2);
    const seen = [...(drafts.get(key)?.seen ?? []), toNames(answerOf(row))];
    draftKeys.set(row, key);
    keepDraft(key, { cells: review.cards[row].sheet, answer: toNames(answer), seen });
  }
  announce(changes.map(([row]) => row));
}

function setAnswers(changes) {
  undoable.push(changes.map(([row]) => [row, answerOf(row)]));
  storeAnswers(changes);
}

/** Takes the last step back, and returns its rows. */
function undoAnswers() {
  const step = undoable.pop() ?? [];
  storeAnswers(step);
  return step.map(([row]) => row);
}

loadDrafts();
addEventListener("storage", ({ key }) => {
  if (review.live || !key?.startsWith(PREFIX)) return; // a server keeps its tabs in step itself
  const before = [...draftKeys.keys()];
  loadDrafts();
  announce([...before, ...draftKeys.keys()]);
});
addEventListener(
  "beforeunload",
  (event) => hasUnkeptAnswers && drafts.size && event.preventDefault(),
);
