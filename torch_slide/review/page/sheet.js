// The sheet that `--checked` reads. Its cells arrive already safe for a spreadsheet.

/** A row of the sheet, with its answer. */
function withAnswer(cells, answer) {
  const { classes, no_class, cannot_tell } = review.sheet;
  if (!isLabel(answer))
    return { ...cells, checked: answer ? (answer === NO_CLASS ? no_class : cannot_tell) : "" };
  const names = answer.map((index) => classes[index]).join(", ");
  return { ...cells, checked: review.has_tags ? `[${names}]` : names };
}

const draftRow = ({ cells, answer }) => withAnswer(cells, toIndices(answer));

/** Every answer: of earlier sheets, of this page, and of earlier pages that was not downloaded. */
function sheetRows() {
  const rows = answeredRows().filter((row) => row in review.cards);
  const own = rows.map((row) => withAnswer(review.cards[row].sheet, answerOf(row)));
  return [...own, ...carriedDrafts().map(([, draft]) => draftRow(draft))].sort(
    (a, b) => a.line - b.line,
  );
}

function downloadSheet() {
  const [{ name, columns, next_steps }, rows] = [review.sheet, sheetRows()];
  const line = (cells) =>
    cells.map((cell = "") => `"${cell.replaceAll('"', '""')}"`).join(",") + "\n";
  const text =
    line(columns) + rows.map((row) => line(columns.map((column) => row[column]))).join("");
  // Excel takes a file for UTF-8 only by its byte-order mark.
  const content = /[^\0-\x7f]/.test(text) ? "\ufeff" + text : text;
  make("a", {
    href: URL.createObjectURL(new Blob([content], { type: "text/csv" })),
    download: name,
  }).click();
  for (const key of [...draftKeys.values(), ...carriedDrafts().map(([key]) => key)]) {
    keepDraft(key, { ...drafts.get(key), downloadedFrom: review.page });
  }
  hasUnkeptAnswers = false;
  const steps = next_steps.map(([purpose, command]) =>
    make("span", {}, `${purpose}: `, make("code", {}, command)),
  );
  notify(
    "next-step",
    `${name} has all answers so far (${number(rows.length)}), so it replaces earlier sheets.`,
    ...steps,
  );
}

byId("download").hidden = review.live;
byId("download").onclick = downloadSheet;
