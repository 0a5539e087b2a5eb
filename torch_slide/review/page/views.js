// The views, and the bar above them. The address's fragment names the view, so a reload keeps it.

const layout = review.has_pictures ? "grid" : "list";
// Cards are added this many at a time, once so few are left ahead. A live round is small, so that
// the next one profits from its answers.
const [PAGE, ROUND, AHEAD] = [120, review.has_pictures ? 12 : 10, 2];
let addCards = () => {};
let undone = [];

const intro = (...parts) => make("p", { className: "intro" }, ...parts);
const partOf = (shown, all) => (shown < all ? ` Shown: ${number(shown)} of ${number(all)}.` : "");
const hasContent = (row) => review.cards[row]?.cells;
const cardList = (rows) =>
  make("div", { className: `cards ${layout}` }, rows.filter(hasContent).map(makeCard));
const action = (text, onclick) => make("button", { onclick: singleClick(onclick) }, text);

/** A list that grows at its end, by the `rows()` that it lacks. No card ever moves or goes. */
function growingList(rows, step = PAGE) {
  const [list, listed] = [cardList([]), new Set()];
  const more = action("Show more", () => addCards());
  addCards = () => {
    const fresh = rows().filter((row) => hasContent(row) && !listed.has(row));
    for (const row of fresh.slice(0, step)) {
      listed.add(row);
      list.append(makeCard(row));
    }
    more.hidden = fresh.length <= step;
  };
  addCards();
  return [list, make("p", { className: "actions" }, more)];
}

/** Adds cards when few are left: at once if none is, else after the current one has been painted. */
function topUp() {
  // Someone who shares the sheet may have answered the next rows to check.
  const counts = (card) => wantedView()[0] !== "check" || isOpen(card);
  const ahead = () => {
    const cards = visibleCards();
    return cards.slice(cards.indexOf(cursor) + 1).filter(counts).length;
  };
  if (!ahead()) addCards();
  else requestAnimationFrame(() => setTimeout(() => ahead() <= AHEAD && addCards()));
}

function meter(low, high) {
  const filled = make("span", {});
  Object.assign(filled.style, { marginLeft: percent(low, 1), width: percent(high - low, 1) });
  return make("span", { className: "meter" }, filled);
}

function table(names, rows) {
  const line = (tag, cells) =>
    make(
      "tr",
      {},
      cells.map((cell) => make(tag, {}, cell)),
    );
  const body = make(
    "tbody",
    {},
    rows.map((cells) => line("td", cells)),
  );
  return make("table", {}, make("thead", {}, line("th", names)), body);
}

function toCheckView() {
  const why = review.to_check.length
    ? "Start here. These rows teach the most, so your answers also mend rows that nobody checks. Confirm the right labels too."
    : "Every row has been checked.";
  const open = () => review.to_check.filter((row) => !answerOf(row));
  return [
    intro(why),
    ...(review.live ? growingList(open, ROUND) : growingList(() => review.to_check)),
  ];
}

/** A button that gives each of the rows that are still open its `given` or its `suggested` label. */
function answerAll(text, rows, which) {
  const facts = rows.map((row) => review.cards[row]);
  return action(text, () => {
    const open = facts.filter(({ row }) => !answerOf(row));
    if (open.length) setAnswers(open.map((each) => [each.row, each[which]]));
    goOn(cursor, { scroll: false });
  });
}

function suspectsView(pair) {
  const confusion = review.confusions.find(
    ({ given, suggested }) => pairName(given, suggested) === pair,
  );
  if (confusion) {
    const { given, suggested, rows, count } = confusion;
    const [from, to] = [given, suggested].map((name) => make("b", {}, make("bdi", {}, name)));
    const back = make("a", { href: "#suspects" }, "Show all suspects");
    const all = counted(rows.length, "row");
    const buttons = [
      answerAll(`Accept the suggestion for ${all}`, rows, "suggested"),
      answerAll(`Confirm the given label of ${all}`, rows, "given"),
    ];
    return [
      intro(
        "Given as ",
        from,
        ", suggested as ",
        to,
        `.${partOf(rows.filter(hasContent).length, count)} `,
        back,
      ),
      make(
        "p",
        { className: "actions" },
        buttons,
        make("small", {}, "Rows with an answer keep it."),
      ),
      ...growingList(() => rows),
    ];
  }
  const { rows, count } = review.suspects;
  if (!count) return [intro("No row looks wrong.")];
  return [
    intro("The rows whose labels look wrong, worst first.", partOf(rows.length, count)),
    ...growingList(() => rows),
  ];
}

function offTopicView() {
  const { rows, count } = review.off_topic;
  const why = "These rows resemble those that you marked as having no class, the likeliest first.";
  return [intro(why, partOf(rows.length, count)), ...growingList(() => rows)];
}

const pairName = (...names) =>
  names.map((name) => encodeURIComponent(name.toWellFormed())).join(",");

function example(rows) {
  const shown = rows
    .filter(hasContent)
    .slice(0, 6)
    .map((row) => review.cards[row]);
  const pictures = shown
    .map((card) => card.pictures[0])
    .filter(Boolean)
    .map(picture);
  return make("span", { className: "example", dir: "auto" }, pictures, shown[0]?.texts[0]?.[1]);
}

function confusionsView() {
  if (!review.confusions.length) return [intro("No row looks wrong, so no classes are confused.")];
  const rows = review.confusions.map(({ given, suggested, count, rows }) => [
    make("bdi", {}, given),
    make("bdi", {}, suggested),
    make("span", {}, meter(0, count / review.confusions[0].count), number(count)),
    make("a", { href: `#suspects/${pairName(given, suggested)}` }, "Review"),
    example(rows),
  ]);
  const why =
    "The commonest pairs of a given and a suggested label. A pair that stands out often comes " +
    "from an unclear guideline or a faulty rule.";
  return [intro(why), table(["Given", "Suggested", "Suspects", "", ""], rows)];
}

function repeatsView() {
  const { sets, count } = review.repeats;
  if (!count) return [intro("No row has a copy.")];
  const sections = sets.map(({ rows, count, labels }) => {
    const list = cardList(rows);
    const remark = labels > 1 ? `${labels} different labels` : labels ? "one label" : "no label";
    const title = make(
      "h2",
      { className: labels > 1 ? "differ" : "" },
      `${number(count)} copies with ${remark}`,
    );
    const all = action(`Answer all ${number(rows.length)}…`, () =>
      openPicker(list.firstChild, rows),
    );
    return make(
      "section",
      { className: "copies" },
      make("div", { className: "actions" }, title, all),
      list,
    );
  });
  const why = "Sets of rows that are equal or nearly so. Those whose labels differ come first.";
  return [
    intro(why, partOf(sets.length, count)),
    make("div", { className: `sets ${layout}` }, sections),
  ];
}

function annotatorsView() {
  const rows = review.annotators.map(([name, votes, accuracy]) => [
    make("bdi", {}, name),
    number(votes),
    accuracy !== null && make("span", {}, meter(0, accuracy), percent(accuracy)),
  ]);
  const why = "How often each annotator is estimated to be right, the least reliable first.";
  return [intro(why), table(["Annotator", "Votes", "Accuracy"], rows)];
}

function answeredView() {
  const rows = answeredRows().reverse();
  const shown = partOf(rows.filter(hasContent).length, rows.length);
  return [
    intro("Your answers of all rounds. Choose again to change one.", shown),
    ...growingList(() => rows),
  ];
}

function undoneView() {
  return [
    intro(`Undone: the last answer to ${counted(undone.length, "row")}.`),
    ...growingList(() => undone),
  ];
}

// A view that is `optional` has a tab only while it has something to show.
const views = new Map([
  [
    "check",
    { title: "To check", count: () => !review.live && review.to_check.length, draw: toCheckView },
  ],
  ["suspects", { title: "Suspects", count: () => review.suspects.count, draw: suspectsView }],
  [
    "confusions",
    { title: "Confusions", count: () => review.confusions.length, draw: confusionsView },
  ],
  ["repeats", { title: "Repeats", count: () => review.repeats.count, draw: repeatsView }],
  [
    "off-topic",
    { title: "Off topic", count: () => review.off_topic.count, draw: offTopicView, optional: true },
  ],
  [
    "annotators",
    {
      title: "Annotators",
      count: () => review.annotators.length,
      draw: annotatorsView,
      optional: true,
    },
  ],
  ["answered", { title: "Answered", count: () => answeredRows().length, draw: answeredView }],
  ["undone", { title: "Undone", count: () => 0, draw: undoneView, optional: true }],
]);

function wantedView() {
  const [name, argument] = location.hash.slice(1).split("/");
  return [views.has(name) ? name : "check", argument];
}

function showView() {
  const [name, argument] = wantedView();
  [addCards, cursor] = [() => {}, null];
  byId("view").replaceChildren(...views.get(name).draw(argument));
  scrollTo(0, 0);
  const [first] = visibleCards();
  if (first) goOn(first, { scroll: true });
  byId("keys").hidden = !first && name !== "check";
  showTally();
}

/** Shows these rows: where they are, or else in a view of their own. */
function reveal(rows) {
  const card = visibleCards().find((each) => rows.includes(each.facts.row));
  if (!card && rows.length) {
    undone = rows;
    history.pushState(null, "", "#undone");
    showView();
  }
  makeCurrent(card ?? (rows.length ? visibleCards()[0] : null));
}

const tabs = new Map(
  [...views].map(([name, { title }]) => [
    name,
    make("a", { href: `#${name}` }, title, make("small", {})),
  ]),
);

function showTally() {
  for (const [name, tab] of tabs) {
    const [count, isShown] = [views.get(name).count(), name === wantedView()[0]];
    Object.assign(tab, {
      hidden: views.get(name).optional && !count && !isShown,
      ariaCurrent: isShown ? "page" : null,
    });
    tab.lastChild.textContent = count ? number(count) : "";
  }
  if (review.live) return;
  const done = review.to_check.filter(answerOf).length;
  const [carried, total] = [carriedDrafts(), review.to_check.length];
  byId("tally").textContent = `${number(done)} of ${number(total)} checked`;
  Object.assign(byId("progress"), { max: total || 1, value: done });
  byId("download").disabled = !answeredRows().length && !carried.length;
  notify(
    "next-step",
    ...(done && done === total
      ? ["This round is done. Download the sheet to use your answers."]
      : []),
  );
  const discard = action("Discard them", () => {
    carried.forEach(([key]) => dropDraft(key));
    showTally();
  });
  const note = `The download includes ${counted(carried.length, "answer")} from an earlier page of this data. `;
  notify("carried", ...(carried.length ? [note, discard] : []));
}

function showFacts() {
  const fact = (title, ...parts) =>
    make("div", {}, make("dt", {}, title), make("dd", {}, ...parts));
  const interval = ([estimate, low, high]) => [
    percent(estimate, 1),
    make("small", {}, `${percent(low, 1)} to ${percent(high, 1)}`),
    meter(low, high),
  ];
  const unknown = () => ["?", make("small", {}, "after some checks")];
  byId("facts").replaceChildren(
    ...review.counts.map(([title, count]) => fact(title, number(count))),
    ...review.estimates.map(([title, share]) =>
      share ? fact(`${title} (90% interval)`, ...interval(share)) : fact(title, ...unknown()),
    ),
  );
}

byId("tabs").append(...tabs.values());
byId("warnings").append(
  ...review.warnings.map((text) => make("p", { className: "warning" }, text)),
);
history.scrollRestoration = "manual"; // a reload goes to the first open card instead
addEventListener("hashchange", showView);
addEventListener("answers", showTally);
addEventListener("moved", topUp);
showFacts();
showView();
