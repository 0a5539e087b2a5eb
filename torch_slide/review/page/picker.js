// The dialog that shows a row at full size, beside a list of all classes that typing narrows.

const picking = { card: null, rows: [], label: [], matches: [], active: 0 };

/** The words of a name, without case, accents or separators. */
function wordsOf(text) {
  const plain = text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const letters = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ı: "i" };
  return plain.replace(/[ßæœøłđı]/g, (letter) => letters[letter]).match(/[\p{L}\p{N}]+/gu) ?? [];
}
const classWords = review.classes.map(wordsOf);

/** The answer will go to all `rows`. */
function openPicker(card, rows = [card.facts.row]) {
  const { row, given, suggested } = card.facts;
  const start = review.has_tags ? (given ?? suggested) : [];
  Object.assign(picking, { card, rows, label: isLabel(answerOf(row)) ? answerOf(row) : start });
  byId("picker-row").replaceChildren(rowContent(card.facts));
  const hints = [
    rows.length > 1 && `For ${counted(rows.length, "row")}.`,
    review.has_tags && "Enter switches a tag; Enter again ends.",
  ];
  byId("picker-hint").textContent = hints.filter(Boolean).join(" ");
  byId("picker").showModal();
  search("");
}

/** Lists the classes that contain each word of `text`, in any order; the closest names first. */
function search(text) {
  const [wanted, typed] = [wordsOf(text), text.trim()];
  const matches = (index) =>
    wanted.length
      ? wanted.every((word) => classWords[index].join("").includes(word))
      : review.classes[index].includes(typed);
  const distance = (index) => {
    const [name, words] = [review.classes[index], classWords[index]];
    const tests = [
      name === typed,
      name.toLowerCase() === typed.toLowerCase(),
      words.join("") === wanted.join("") || same(words.toSorted(), wanted.toSorted()),
      words.join("").startsWith(wanted.join("")),
      wanted.every((word) => words.some((each) => each.startsWith(word))),
      true,
    ];
    return tests.indexOf(true);
  };
  picking.matches = [...review.classes.keys()]
    .filter(matches)
    .sort((a, b) => distance(a) - distance(b));
  picking.active = typed ? 0 : -1;
  byId("search").value = text;
  showOptions();
}

function showOptions() {
  const { given, suggested } = picking.card.facts;
  const options = picking.matches.map((index) => {
    const roles = [
      given?.includes(index) && "given",
      suggestion(picking.card.facts) && suggested.includes(index) && "suggested",
    ];
    const remark = roles.filter(Boolean).join(", ");
    return choiceButton(review.classes[index], remark, picking.label.includes(index), () =>
      pick(index),
    );
  });
  byId("options").replaceChildren(...options);
  if (!options.length) byId("options").append(make("p", { className: "muted" }, "No such label."));
  options[picking.active]?.classList.add("active");
  options[picking.active]?.scrollIntoView({ block: "nearest" });
  byId("search").focus();
}

/** A class is the answer. A tag is switched on or off, and the dialog stays open. */
function pick(index) {
  if (!review.has_tags) return finishPicking([index]);
  const others = picking.label.filter((each) => each !== index);
  picking.label = picking.label.includes(index) ? others : [...others, index].sort((a, b) => a - b);
  search("");
}

function finishPicking(answer) {
  byId("picker").close();
  answerCard(picking.card, answer, { scroll: true, rows: picking.rows });
}

byId("search").oninput = ({ target }) => search(target.value);
byId("search").onkeydown = (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.isComposing || (!step && event.key !== "Enter")) return;
  event.preventDefault();
  event.stopPropagation();
  if (step) {
    picking.active = Math.max(0, Math.min(picking.active + step, picking.matches.length - 1));
    showOptions();
  } else if (event.repeat) return;
  else if (picking.active in picking.matches) pick(picking.matches[picking.active]);
  else if (review.has_tags && !byId("search").value.trim()) finishPicking(picking.label);
};
byId("done").hidden = !review.has_tags;
byId("done").onclick = singleClick(() => finishPicking(picking.label));
byId("no-class").hidden = review.has_tags;
byId("no-class").onclick = singleClick(() => finishPicking(NO_CLASS));
byId("cancel").onclick = singleClick(() => byId("picker").close());
