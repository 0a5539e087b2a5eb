// The page of `torch-slide review`: it sends each answer to the server, and takes what was learned.
// There is one exchange at a time, so that an old reply never hides a newer answer.

const PAUSE = 500; // milliseconds between exchanges when there is nothing to send
let wake = () => {};
let isFinished = false;

/** Throws a TypeError if the server is gone, and another error with the server's own message. */
async function post(path, body = {}) {
  const reply = await fetch(path, { method: "POST", body: JSON.stringify(body) });
  if (reply.status === 403) throw new TypeError("another command has taken this address");
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

async function exchange() {
  const sent = [...drafts];
  const answers = sent.map(([, draft]) => draftRow(draft));
  const reply = await post("answers", { answers, round: review.round });
  const before = new Map(answeredRows().map((row) => [row, answerOf(row)]));
  inSheet = new Map(reply.answers);
  for (const [key, draft] of sent) if (drafts.get(key) === draft) dropDraft(key);
  const changed = [...before.keys(), ...inSheet.keys()].filter(
    (row) => !same(before.get(row), answerOf(row)),
  );
  if (reply.findings) {
    const cards = { ...review.cards };
    for (const [row, card] of Object.entries(reply.findings.cards))
      cards[row] = { ...cards[row], ...card };
    Object.assign(review, reply.findings, { cards });
    showFacts();
  }
  const hasNews = changed.length || reply.findings;
  if (hasNews) announce(changed);
  // A person who has outrun the learning goes on as soon as there are rows again.
  if (hasNews && wantedView()[0] === "check") {
    topUp();
    const [first] = visibleCards();
    if (first && !currentCard() && !byId("picker").open) goOn(cursor ?? first, { scroll: true });
  }
  const count = answeredRows().length - draftKeys.size;
  byId("tally").textContent = [count > 0 && `${counted(count, "answer")} saved`, reply.activity]
    .filter(Boolean)
    .join(" · ");
  notify("trouble", ...(reply.trouble ? [reply.trouble] : []));
}

function showTrouble(error) {
  const cause =
    error instanceof TypeError
      ? "The command has stopped; start it again to go on."
      : `${error.message}.`;
  const state = drafts.size
    ? `This browser keeps ${counted(drafts.size, "answer")} that ${review.sheet.name} does not have yet, and adds them then.`
    : `All answers are in ${review.sheet.name}.`;
  notify("trouble", `${cause} ${state}`);
  byId("commands").hidden = true;
  Object.assign(byId("download"), { hidden: !drafts.size, disabled: false });
  byId("tally").textContent = drafts.size ? `${counted(drafts.size, "answer")} not saved` : "";
}

const waiting = []; // functions to call once every answer has been saved

async function keepInStep() {
  while (!isFinished) {
    try {
      await exchange();
      byId("download").hidden = true;
      byId("commands").hidden = isFinished;
      if (drafts.size) continue;
      waiting.splice(0).forEach((go) => go());
    } catch (error) {
      if (!isFinished) showTrouble(error);
    }
    await new Promise((resolve) => setTimeout((wake = resolve), PAUSE));
  }
}

/** Makes a button post to the path that is its id, once every answer has been saved. */
function command(id, meanwhile, then = () => {}) {
  byId(id).onclick = async () => {
    byId(id).disabled = true;
    notify("next-step", meanwhile);
    await new Promise((go) => wake(waiting.push(go)));
    try {
      notify("next-step", (await post(id)).message);
      then();
    } catch (error) {
      notify("next-step");
      byId("warnings").append(
        make("p", { className: "warning", role: "alert" }, `Not saved: ${error.message}`),
      );
      byId("warnings").lastChild.scrollIntoView({ block: "center" });
    }
    byId(id).disabled = false;
  };
}

if (review.live) {
  byId("commands").hidden = false;
  command("save-model", "Fitting the model with your answers. You can go on meanwhile.");
  command("save-table", "Writing the table.");
  command("finish", "Finishing.", () => {
    isFinished = true;
    notify("trouble");
    byId("view").replaceChildren(intro("The review is over. You can close this page."));
    byId("commands").hidden = byId("keys").hidden = byId("tabs").hidden = true;
    cursor = null;
    undoable.length = 0;
  });
  addEventListener("answers", () => drafts.size && wake());
  keepInStep();
}
